-- Who created a credential, and what an admin decided about a client.
ALTER TABLE admin_tokens ADD COLUMN created_by TEXT COLLATE "C";
CREATE INDEX admin_tokens_by_creator ON admin_tokens (created_by);

ALTER TABLE api_keys ADD COLUMN self_service BOOLEAN NOT NULL DEFAULT FALSE;

ALTER TABLE clients ADD COLUMN admin_decisions TEXT COLLATE "C" NOT NULL DEFAULT '{}';
ALTER TABLE clients ADD COLUMN registered_with TEXT COLLATE "C";
CREATE INDEX clients_by_token ON clients (registered_with, created_at, id) WHERE registered_with IS NOT NULL;

ALTER TABLE users ADD COLUMN email_verified BOOLEAN NOT NULL DEFAULT FALSE;
