-- Rises with each change to a resource's policy, to a group that one names, or to a service's groups.
INSERT INTO counters VALUES ('access_version', 0);

CREATE TABLE user_groups (
    id TEXT PRIMARY KEY NOT NULL,
    tenant_id TEXT NOT NULL REFERENCES tenants ON DELETE CASCADE,
    name TEXT NOT NULL,
    name_key TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    -- Deleting many memberships is slow, so the sweeper does it, and then removes the row.
    is_deleted BOOLEAN NOT NULL,
    UNIQUE (tenant_id, name_key)
);
CREATE INDEX user_groups_by_age ON user_groups (created_at, id);

-- One row for each source of a membership. The subject is a user's id, or the id of a service's client.
CREATE TABLE group_members (
    id TEXT NOT NULL,
    group_id TEXT NOT NULL REFERENCES user_groups ON DELETE CASCADE,
    subject TEXT NOT NULL,
    user_id TEXT REFERENCES users ON DELETE CASCADE,
    client_id TEXT REFERENCES clients ON DELETE CASCADE,
    source TEXT NOT NULL,
    claim_value TEXT,
    access_version BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    -- With access_version, the key alone answers the query that each refresh makes.
    PRIMARY KEY (subject, group_id, source, access_version)
);
CREATE INDEX group_members_by_group ON group_members (group_id, created_at, id);
CREATE INDEX group_members_by_user ON group_members (user_id);
CREATE INDEX group_members_by_client ON group_members (client_id) WHERE client_id IS NOT NULL;

CREATE TABLE blocked_applications (
    name_key TEXT PRIMARY KEY NOT NULL,
    created_at BIGINT NOT NULL
);

-- A token carries the sum of stamp and claims_changes, so raising the latter ends tokens and no grants.
ALTER TABLE users ADD COLUMN claims_changes BIGINT NOT NULL DEFAULT 0;
ALTER TABLE users ADD COLUMN access_version BIGINT NOT NULL DEFAULT 0;
ALTER TABLE clients ADD COLUMN claims_changes BIGINT NOT NULL DEFAULT 0;
ALTER TABLE clients ADD COLUMN access_version BIGINT NOT NULL DEFAULT 0;
ALTER TABLE tenants ADD COLUMN claims_changes BIGINT NOT NULL DEFAULT 0;

ALTER TABLE memberships ADD COLUMN groups_stated_at BIGINT;

ALTER TABLE subscribers ADD COLUMN enforces TEXT NOT NULL DEFAULT '[]';

CREATE INDEX reach_by_audience ON reach (audience, subject);
