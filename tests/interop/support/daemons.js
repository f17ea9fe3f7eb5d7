// Throw-away copies of the servers that surround Hallpass in production, from Debian's packages, on loopback.

import assert from "node:assert/strict";
import { execFile, execFileSync } from "node:child_process";
import { once } from "node:events";
import { appendFileSync, copyFileSync, existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { delimiter, join } from "node:path";
import { setDefaultCACertificates } from "node:tls";
import { promisify } from "node:util";
import { certifyLoopback } from "./https-host.js";
import { lastingPort } from "./loopback.js";
import { inSuite } from "./paths.js";
import { defer, Program, temporaryDirectory, until } from "./processes.js";

const IS_ROOT = process.getuid() === 0;
const POSTGRES_VERSIONS = "/usr/lib/postgresql";
const authorities = [];

function installed(program, debianPackage = program) {
  const versions = existsSync(POSTGRES_VERSIONS) ? readdirSync(POSTGRES_VERSIONS).sort((a, b) => b - a) : [];
  const folders = versions.map((version) => join(POSTGRES_VERSIONS, version, "bin"));
  folders.push(...process.env.PATH.split(delimiter), "/usr/sbin");
  const path = folders.map((folder) => join(folder, program)).find(existsSync);
  assert.ok(path, `${program} is missing. Install the Debian package ${debianPackage}.`);
  return path;
}

/** PostgreSQL and PgBouncer refuse to run as root. */
function unprivileged(directory, command, args) {
  if (!IS_ROOT) return [command, args];
  execFileSync("chown", ["postgres:", directory]);
  return ["setpriv", ["--reuid=postgres", "--regid=postgres", "--clear-groups", command, ...args]];
}

function accepts(port) {
  const socket = connect(port, "127.0.0.1");
  return once(socket, "connect")
    .then(
      () => true,
      () => false,
    )
    .finally(() => socket.destroy());
}

/** A certificate for 127.0.0.1 that this process trusts from now on. */
export async function trustedCertificate(t) {
  const files = await certifyLoopback(t);
  authorities.push(readFileSync(files.ca, "utf8"));
  setDefaultCACertificates(authorities);
  return files;
}

export class Postgres {
  #directory;
  #databases = 0;

  /** With `tls`, the paths of a key and a certificate, it takes no connection without TLS. */
  static async start(t, tls) {
    const postgres = Object.assign(new Postgres(), { port: await lastingPort() });
    const directory = temporaryDirectory(t);
    postgres.#directory = directory;
    await postgres.#run("initdb", "-D", "data", "-U", "hallpass", "-A", "trust", "-E", "UTF8", "--no-sync");
    const settings = [
      `port=${postgres.port}`,
      "listen_addresses='127.0.0.1'",
      `unix_socket_directories='${directory}'`,
    ];
    // No test cuts the machine's power, so what is written need not reach the disk.
    settings.push("fsync=off");
    if (tls) {
      copyFileSync(tls.key, join(directory, "data", "server.key"));
      copyFileSync(tls.cert, join(directory, "data", "server.crt"));
      writeFileSync(
        join(directory, "data", "pg_hba.conf"),
        "local all all trust\nhostssl all all 127.0.0.1/32 trust\n",
      );
      if (IS_ROOT) execFileSync("chown", ["-R", "postgres:", directory]);
      settings.push("ssl=on");
    }
    appendFileSync(join(directory, "data", "postgresql.conf"), `${settings.join("\n")}\n`);
    defer(t, () => postgres.#isRunning && postgres.stop("immediate"));
    await postgres.resume();
    return postgres;
  }

  get #isRunning() {
    return existsSync(join(this.#directory, "data", "postmaster.pid"));
  }

  async #run(program, ...args) {
    const command = unprivileged(this.#directory, installed(program, "postgresql"), args);
    return (await promisify(execFile)(...command, { cwd: this.#directory, env: { PATH: process.env.PATH } })).stdout;
  }

  /** `fast` ends sessions in good order. `immediate` is a crash, which the next start recovers from. */
  stop(mode) {
    return this.#run("pg_ctl", "stop", "-D", "data", "-m", mode);
  }

  /** Returns once it takes queries. */
  resume() {
    return this.#run("pg_ctl", "start", "-D", "data", "-l", "log");
  }

  async query(sql, database = "postgres") {
    const target = `host=${this.#directory} port=${this.port} user=hallpass dbname=${database}`;
    return (await this.#run("psql", target, "-XAtc", sql)).trim();
  }

  /** Returns the URL of an empty database. */
  async createDatabase() {
    const name = `hallpass_${++this.#databases}`;
    await this.query(`CREATE DATABASE ${name}`);
    return `postgres://hallpass@127.0.0.1:${this.port}/${name}`;
  }

  /** Returns how many it cut. */
  async cutConnections() {
    const sessions = "pg_stat_activity WHERE datname LIKE 'hallpass%' AND backend_type = 'client backend'";
    return Number(await this.query(`SELECT count(pg_terminate_backend(pid)) FROM ${sessions}`));
  }
}

export const atPort = (url, port) => Object.assign(new URL(url), { port }).href;

/** A pooler in transaction mode, with fewer connections than one node opens. Returns the URL to give Hallpass. */
export async function throughPgBouncer(t, url) {
  const [directory, port] = [temporaryDirectory(t), await lastingPort()];
  const settings = `[databases]
* = host=127.0.0.1 port=${new URL(url).port} user=hallpass
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = ${port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 4
server_round_robin = 1
`;
  writeFileSync(join(directory, "pgbouncer.ini"), settings, { mode: 0o644 });
  const pooler = new Program(t, ...unprivileged(directory, installed("pgbouncer"), ["pgbouncer.ini"]), {
    cwd: directory,
  });
  await pooler.until("listening", () => accepts(port));
  return `${atPort(url, port)}?pgbouncer=true`;
}

export class Redis {
  #t;
  #program;
  #password;

  static async start(t, password = "") {
    const redis = Object.assign(new Redis(), { port: await lastingPort() });
    [redis.#t, redis.#password] = [t, password];
    await redis.resume();
    return redis;
  }

  get url() {
    return `redis://${this.#password && `:${this.#password}@`}127.0.0.1:${this.port}`;
  }

  /** It comes back empty. */
  async resume() {
    const args = ["--bind", "127.0.0.1", "--port", `${this.port}`, "--save", "", "--requirepass", this.#password];
    this.#program = new Program(this.#t, installed("redis-server"), args);
    await this.#program.prints(/Ready to accept connections/);
  }

  crash() {
    return this.#program.crash();
  }

  /** The lines of the answer, on a new connection. */
  async ask(command, password = this.#password) {
    const args = ["-p", `${this.port}`, ...command];
    const env = password ? { REDISCLI_AUTH: password } : {};
    const cli = new Program(this.#t, installed("redis-cli", "redis-tools"), args, { env });
    return (await cli.succeeds()).split("\n").filter(Boolean);
  }

  /** Connections that are open stay signed in. */
  async changePassword(password) {
    assert.deepEqual(await this.ask(["CONFIG", "SET", "requirepass", password]), ["OK"]);
    this.#password = password;
  }

  /** The milliseconds that each key has left, or -1 for one that never expires. */
  async lifetimes() {
    const script = `local left = {}
      for i, key in ipairs(redis.call('KEYS', '*')) do left[i] = redis.call('PTTL', key) end
      return left`;
    return (await this.ask(["EVAL", script, "0"])).map(Number);
  }
}

/** nginx with deploy/nginx.conf, in which only ports and paths are replaced. */
export async function startNginx(t, nodePorts) {
  const [directory, port, tls] = [temporaryDirectory(t), await lastingPort(), await trustedCertificate(t)];
  const accessLog = join(directory, "access.log");
  let site = readFileSync(inSuite("../../deploy/nginx.conf"), "utf8");
  for (const [theirs, ours] of Object.entries({
    "listen 443 ": `listen 127.0.0.1:${port} `,
    "server 127.0.0.1:8400 ": `server 127.0.0.1:${nodePorts[0]} `,
    "server 127.0.0.1:8402 ": `server 127.0.0.1:${nodePorts[1]} `,
    "/etc/hallpass/tls/fullchain.pem": tls.cert,
    "/etc/hallpass/tls/privkey.pem": tls.key,
    "/var/log/nginx/hallpass.log": accessLog,
  })) {
    assert.ok(site.includes(theirs), `deploy/nginx.conf lacks "${theirs}"`);
    site = site.replace(theirs, ours);
  }
  const spools = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((use) => `${use}_temp_path ${use};`);
  const main = `daemon off; pid nginx.pid; events {} http { ${spools.join(" ")} access_log off; include site.conf; }`;
  writeFileSync(join(directory, "site.conf"), site);
  writeFileSync(join(directory, "nginx.conf"), main);
  // As root, its worker runs as `nobody`, and spools large bodies here.
  execFileSync("chmod", ["o+x", directory]);
  const nginx = new Program(t, installed("nginx"), ["-p", directory, "-c", "nginx.conf", "-e", "stderr"]);
  await nginx.until("listening", () => accepts(port));

  /** The port of the node that answered each request, up to one sent now to mark the end. */
  async function route() {
    const mark = `/mark-${performance.now()}`;
    await (await fetch(`https://127.0.0.1:${port}${mark}`)).text();
    const log = await until("the access log", () => readFileSync(accessLog, "utf8").match(`[^]*${mark} .*\n`));
    return [...log[0].matchAll(/:(\d+)$/gm)].map(([, nodePort]) => Number(nodePort));
  }
  return { origin: `https://127.0.0.1:${port}`, ca: tls.ca, route };
}

/** The network between one program and the server at `url`, which the program is to reach at `link.url`. */
export class Link {
  #isSilent = false;
  #sockets = new Set();
  #severs = new Set();

  static async to(t, url) {
    const link = new Link();
    const server = createServer({ noDelay: true }, (near) => link.#carry(near, new URL(url).port));
    await once(server.listen(0, "127.0.0.1"), "listening");
    defer(t, () => {
      server.close();
      for (const socket of link.#sockets) socket.destroy();
    });
    return Object.assign(link, { url: atPort(url, server.address().port) });
  }

  #carry(near, port) {
    this.#sockets.add(near.on("error", () => {}));
    if (this.#isSilent) return near.resume();
    const far = connect({ port, host: "127.0.0.1", noDelay: true }).on("error", () => {});
    this.#sockets.add(far);
    const hangUp = () => near.destroy();
    near
      .on("close", () => far.destroy())
      .pipe(far.on("close", hangUp))
      .pipe(near);
    this.#severs.add(() => {
      far.off("close", hangUp).unpipe(near).destroy();
      near.unpipe(far).resume();
    });
  }

  /** As when the server's host loses power: nothing is refused or closed, and nothing is answered. */
  silence() {
    this.#isSilent = true;
    for (const sever of this.#severs) sever();
    this.#severs.clear();
  }

  /** As after a failover: new connections work, and the old ones stay silent. */
  restore() {
    this.#isSilent = false;
  }
}
