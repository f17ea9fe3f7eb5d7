// Remedies from docs/security.md that take two nodes to show.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { test } from "node:test";
import { exportJWK, generateKeyPair, SignJWT } from "jose";
import { Postgres, Redis } from "./support/daemons.js";
import { serveHttps } from "./support/https-host.js";
import { assertStatus, SLACK_MS, startCluster } from "./support/nodes.js";
import { eventually } from "./support/processes.js";
import { populate, times } from "./support/workload.js";

/** Well below the 30 s after which a cache would be read again anyway. */
const PROMPTLY = { patienceMs: 2000 + SLACK_MS, everyMs: 250 };

async function newKey(kid) {
  const { privateKey, publicKey } = await generateKeyPair("ES256");
  return { kid, privateKey, jwk: { ...(await exportJWK(publicKey)), kid, alg: "ES256", use: "sig" } };
}

async function stolenClientKey(t, postgres) {
  const [stolen, fresh] = [await newKey("stolen"), await newKey("fresh")];
  let published = stolen;
  const host = await serveHttps(t, (_, response) => {
    response.writeHead(200, { "content-type": "application/json", "cache-control": "max-age=86400" });
    response.end(JSON.stringify({ keys: [published.jwk] }));
  });
  const { front, nodes } = await startCluster(t, await postgres.createDatabase(), host.settings);
  const { resource } = await populate(front);
  const { client_id } = await front.admin("POST", "/clients", {
    grant_types: ["client_credentials"],
    resources: [resource.uri],
    token_endpoint_auth_method: "private_key_jwt",
    jwks_uri: `${host.origin}/jwks.json`,
  });
  async function tokenAt(node, { kid, privateKey }) {
    const client_assertion = await new SignJWT({ iss: client_id, sub: client_id, aud: front.origin, jti: randomUUID() })
      .setProtectedHeader({ alg: "ES256", kid })
      .setIssuedAt()
      .setExpirationTime("1m")
      .sign(privateKey);
    const client_assertion_type = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
    return node.token({ client_id }, { grant_type: "client_credentials", client_assertion_type, client_assertion });
  }

  for (const node of nodes) assertStatus(await tokenAt(node, stolen), 200);
  published = fresh;
  // Each node holds a copy of the old set.
  const loot = await times(2, async (index) => assertStatus(await tokenAt(nodes[index], stolen), 200).access_token);
  await nodes[0].command(["client", "revoke", client_id], { HALLPASS_URL: nodes[0].origin }).succeeds();

  // The fresh key comes last, since an unknown `kid` would fetch the set by itself.
  for (const node of nodes) {
    await eventually(async () => {
      const answer = await tokenAt(node, stolen);
      if (answer.status === 200) loot.push(answer.body.access_token);
      assert.equal(assertStatus(answer, 401).error, "invalid_client");
    }, PROMPTLY);
  }
  for (const node of nodes) {
    for (const token of loot) assert.equal(await node.isActive(resource, token), false);
    assert.equal(await node.isActive(resource, assertStatus(await tokenAt(node, fresh), 200).access_token), true);
  }
}

async function stolenRedisPassword(t, postgres) {
  const [LIMIT, STOLEN, VICTIM, GUESSER] = [5, "stolen", "127.0.0.2", "127.0.0.3"];
  const redis = await Redis.start(t, STOLEN);
  const { front, nodes } = await startCluster(t, await postgres.createDatabase(), {
    REDIS_URL: redis.url,
    HALLPASS_RATE_LIMIT__EXEMPT: "[]",
    HALLPASS_RATE_LIMIT__CLIENT_FAILURES_PER_MINUTE: `${LIMIT}`,
  });
  const { machine } = await populate(front);
  const thief = (...command) => redis.ask(command, STOLEN);
  const guess = async (node, from) =>
    (await node.token({ ...machine, client_secret: randomUUID() }, undefined, { from })).status;
  const guessesAllowed = async (from) =>
    (await times(4 * LIMIT, (index) => guess(nodes[index % 2], from))).filter((status) => status === 401).length;

  assert.equal(await guessesAllowed(GUESSER), LIMIT);
  assert.equal(await guessesAllowed(GUESSER), 0);
  await thief("FLUSHALL");
  assert.equal(await guessesAllowed(GUESSER), LIMIT, "the limit is not lifted");

  // One mistake shows the thief which key is the victim's. Attempts that are dated in the future never leave it.
  await thief("FLUSHALL");
  assert.equal(await guess(nodes[0], VICTIM), 401);
  const nextYear = `${Math.floor(Date.now() / 1000) + 365 * 86400}`;
  const attempts = Array.from({ length: LIMIT }, (_, index) => [nextYear, `forged ${index}`]).flat();
  for (const key of await thief("KEYS", "*")) {
    await thief("ZADD", key, ...attempts);
    await thief("PERSIST", key);
  }
  for (const node of nodes) assert.equal(await guess(node, VICTIM), 429);

  await redis.changePassword("changed");
  await redis.ask(["FLUSHALL"]);
  await Promise.all(nodes.map((node) => node.process.stop()));
  await Promise.all(nodes.map((node) => node.start({ REDIS_URL: redis.url })));

  for (const node of nodes) assertStatus(await node.token(machine, undefined, { from: VICTIM }), 200);
  // Nodes that could not use Redis would each allow the limit.
  for (const from of [VICTIM, GUESSER]) assert.equal(await guessesAllowed(from), LIMIT);
  assert.match((await thief("FLUSHALL")).join(), /NOAUTH/);
  assert.equal(await guessesAllowed(GUESSER), 0);
  const lifetimes = await redis.lifetimes();
  assert.ok(lifetimes.length > 0 && lifetimes.every((ms) => ms > 0), `${lifetimes}`);
}

test("two nodes on PostgreSQL", async (t) => {
  const postgres = await Postgres.start(t);
  await t.test("once a client has replaced its keys, revoking it at one node ends the old key at both", (t) =>
    stolenClientKey(t, postgres),
  );
  await t.test("a new password for Redis and a flush undo what its thief did", (t) => stolenRedisPassword(t, postgres));
});
