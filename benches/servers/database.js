// Fills a stopped server's database by copying the rows that it wrote itself. A million sign-ins would take hours.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { createHash, randomUUID } from "node:crypto";
import { DatabaseSync } from "node:sqlite";

const AGENTS_PER_USER = 10;
const DAY = 24 * 3600;
const ID = "copy.new_id";

/** A database that is being filled, in one transaction. */
class Filling {
  now = Math.floor(Date.now() / 1000);
  #path;

  constructor(path) {
    this.#path = path;
    this.db = new DatabaseSync(path);
    this.db.function("uuid", () => randomUUID());
    this.db.function("sha256", (text) => createHash("sha256").update(text).digest());
    this.db.exec("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -2000000; BEGIN");
  }

  /** Makes a temporary table of `count` rows, each with a number `n` and a `new_id`. */
  numbered(table, count) {
    this.db.exec(`CREATE TEMP TABLE ${table} (n INTEGER PRIMARY KEY, new_id TEXT);
      INSERT INTO ${table} WITH RECURSIVE s(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM s LIMIT ${count}) SELECT n, uuid() FROM s`);
  }

  /** Copies the first row of `table` that meets `sample`, once for each row of `source`. */
  copy(table, sample, source, changes) {
    const columns = this.db.prepare(`SELECT name FROM pragma_table_info('${table}')`).all();
    const values = columns.map(({ name }) => changes[name] ?? `sample.${name}`);
    const original = `SELECT * FROM ${table} WHERE ${sample} LIMIT 1`;
    assert.ok(this.db.prepare(original).get(), `the server wrote no row in ${table} where ${sample}`);
    this.db.exec(`INSERT INTO ${table} SELECT ${values} FROM (${original}) sample, ${source} copy`);
  }

  copyUsers(source) {
    this.copy("users", "true", source, { id: ID, username: ID, username_key: ID });
    this.copy("memberships", "true", source, { user_id: ID });
  }

  /** A client and a grant for each row. The code of one that `isActive` is still to be redeemed. */
  copyAgents(source, { user_id, isActive, created_at }) {
    this.copy("clients", "id IN (SELECT client_id FROM grants)", source, { id: ID, created_at });
    this.copy("grants", "true", source, {
      id: ID,
      client_id: ID,
      user_id,
      code_digest: `sha256(${ID})`,
      terms: `json_set(sample.terms, '$.code.expires_at', ${this.now + DAY})`,
      generation: `NOT (${isActive})`,
      created_at,
      expires_at: `${created_at} + ${30 * DAY}`,
    });
  }

  ids(source) {
    const rows = this.db.prepare(`SELECT new_id FROM ${source} ORDER BY new_id`).all();
    return rows.map((row) => row.new_id);
  }

  finish() {
    this.db.exec("COMMIT; PRAGMA journal_mode = WAL");
    this.db.close();
    // Otherwise the server's first commit would wait for all of this.
    execFileSync("sync", [this.#path]);
  }
}

/**
 * Adds `agents` clients with a grant each, `machines` clients with a secret, and `entries` denylist entries.
 * The codes of `active` grants, spread evenly, are still to be redeemed. Such a grant's id is its client's, and its code.
 */
export function multiply(path, { machineId, resource }, { agents, active, machines = 1, entries = 0 }) {
  const filling = new Filling(path);
  const { db, now } = filling;
  filling.numbered("people", Math.ceil(agents / AGENTS_PER_USER));
  filling.numbered("agents", agents);
  filling.numbered("machines", machines);
  filling.numbered("entries", entries);
  const isActive = `copy.n % ${Math.floor(agents / active)} = 0`;
  filling.copyUsers("people");
  filling.copyAgents("agents", {
    user_id: `(SELECT new_id FROM people WHERE people.n = copy.n / ${AGENTS_PER_USER})`,
    isActive,
    created_at: `${now - DAY} + copy.n * ${DAY} / ${agents}`,
  });
  filling.copy("clients", `id = '${machineId}'`, "machines", { id: ID, created_at: now - DAY });
  const entry = `json_object('seq', n + 1, 'kind', 'grant', 'id', new_id, 'reason', 'revoked', 'expires_at', ${now + DAY})`;
  db.exec(`INSERT INTO revocations SELECT n + 1, '${resource}', new_id, ${entry}, ${now + DAY} FROM entries;
    UPDATE counters SET value = ${entries} WHERE name = 'log_head'`);

  const unredeemed = shuffled(filling.ids(`agents copy WHERE ${isActive}`));
  const machineIds = filling.ids("machines");
  filling.finish();
  return { unredeemed, machineIds };
}

/**
 * Adds a user for each of `people`, in the groups whose ids are its `groups`. One that `hasAgent` gets a client
 * and a grant, whose code is still to be redeemed. Returns their agents' ids, in the order of `people`.
 */
export function populate(path, { resource }, people) {
  const filling = new Filling(path);
  const { db, now } = filling;
  db.exec(`CREATE TEMP TABLE people (new_id TEXT);
    CREATE TEMP TABLE agents (new_id TEXT, user_id TEXT);
    CREATE TEMP TABLE members (group_id TEXT, user_id TEXT)`);
  const [addPerson, addAgent, addMember] = ["people VALUES (?)", "agents VALUES (?, ?)", "members VALUES (?, ?)"].map(
    (values) => db.prepare(`INSERT INTO temp.${values}`),
  );
  const agentIds = people.map(({ groups, hasAgent }) => {
    const [userId, agentId] = [randomUUID(), hasAgent ? randomUUID() : undefined];
    addPerson.run(userId);
    if (hasAgent) addAgent.run(agentId, userId);
    for (const group of groups) addMember.run(group, userId);
    return agentId;
  });
  const user_id = "copy.user_id";
  filling.copyUsers("people");
  filling.copyAgents("agents", { user_id, isActive: "true", created_at: now - DAY });
  filling.copy("reach", `audience = '${resource}'`, "agents", { subject: user_id });
  filling.copy("group_members", "user_id IS NOT NULL", "members", {
    id: "uuid()",
    group_id: "copy.group_id",
    subject: user_id,
    user_id,
  });
  filling.finish();
  return agentIds;
}

/** In the order of their digests, so that neighbours in a load are not neighbours in any index. */
export function shuffled(ids) {
  const keyed = ids.map((id) => createHash("md5").update(id).digest("hex") + id);
  return keyed.sort().map((text) => text.slice(32));
}
