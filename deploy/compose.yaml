# Two nodes, PostgreSQL, Redis and nginx on one host. The project's checks do not run this file.
#
# Put fullchain.pem and privkey.pem for the issuer's host in ./tls. Then, in this folder:
#   mkdir -m 0700 secrets
#   openssl rand -base64 32 >secrets/master-key
#   openssl rand -hex 32 >secrets/admin-token
#   openssl rand -hex 32 >secrets/postgres-password
#   echo "postgres://hallpass:$(cat secrets/postgres-password)@postgres/hallpass" >secrets/database-url
#   chmod 0444 secrets/*    # the containers' users read them; the folder keeps the host's users out
#   ISSUER=https://auth.example.com docker compose up --detach
# Keep a copy of the master key elsewhere: neither the database nor a backup opens without it.

name: hallpass

x-node: &node
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Above `guard.drain` and the 8 s that a stop may take after it.
  stop_grace_period: 45s
  environment:
    HALLPASS_SERVER__ISSUER: ${ISSUER:?set ISSUER to the URL at which clients reach nginx}
    HALLPASS_SERVER__TRUSTED_PROXIES: '["172.30.84.10/32"]'
    HALLPASS_MASTER_KEY_FILE: /run/secrets/master-key
    HALLPASS_ADMIN_TOKEN_FILE: /run/secrets/admin-token
    DATABASE_URL_FILE: /run/secrets/database-url
    REDIS_URL: redis://redis
  secrets: [master-key, admin-token, database-url]
  depends_on:
    postgres: { condition: service_healthy }
    redis: { condition: service_started }

services:
  node-1:
    <<: *node
    networks:
      front: { ipv4_address: 172.30.84.11 }
      stores: {}

  node-2:
    <<: *node
    networks:
      front: { ipv4_address: 172.30.84.12 }
      stores: {}

  nginx:
    image: nginx:stable
    restart: unless-stopped
    # nginx.conf, with the nodes' addresses on this network.
    command:
      - sh
      - -c
      - >-
        sed -e s/127.0.0.1:8400/172.30.84.11:8400/ -e s/127.0.0.1:8402/172.30.84.12:8400/
        -e s,/var/log/nginx/hallpass.log,/dev/stdout,
        /etc/hallpass/nginx.conf >/etc/nginx/conf.d/default.conf && exec nginx -g 'daemon off;'
    ports: ["443:443"]
    volumes:
      - ./nginx.conf:/etc/hallpass/nginx.conf:ro
      - ./tls:/etc/hallpass/tls:ro
    networks:
      front: { ipv4_address: 172.30.84.10 }

  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: hallpass
      POSTGRES_PASSWORD_FILE: /run/secrets/postgres-password
    secrets: [postgres-password]
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=hallpass]
      interval: 2s
      retries: 30
    networks: [stores]

  redis:
    image: redis:7
    restart: unless-stopped
    # It holds only rate limits, which need not last.
    command: [redis-server, --save, "", --maxmemory, 128mb, --maxmemory-policy, volatile-ttl]
    networks: [stores]

networks:
  front:
    ipam:
      config: [{ subnet: 172.30.84.0/24 }]
  stores:
    internal: true

volumes:
  postgres:

secrets:
  master-key: { file: secrets/master-key }
  admin-token: { file: secrets/admin-token }
  postgres-password: { file: secrets/postgres-password }
  database-url: { file: secrets/database-url }
