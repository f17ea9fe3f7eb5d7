// The same work with and without `access` and `rules`, and the time from deleting a large group to its receipt.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { inTurns, Load, median } from "../load/wrk.js";
import { rateTable, table } from "../report/table.js";
import { newMasterKey, startCluster, withPostgres } from "../servers/cluster.js";
import { tokenRequest, toolCall, UPSTREAM_TEXT } from "../servers/hallpass.js";
import { createOrganization, DIVISION_SIZE, HOLDERS, setPolicy } from "../servers/organization.js";
import { startUpstream } from "../servers/peers.js";
import { built, several, stopAll } from "../servers/process.js";

const REFRESHING_USERS = 5000;
const CALLING_USERS = 2000;
const SAMPLES = { sqlite: 5, postgres: 3 };
/** The two rates differ by less than the machine drifts, so their ratio needs many short rounds. */
const ROUNDS = { count: 15, seconds: 2 };

export async function access() {
  const [upstream, masterKey] = [await startUpstream(), newMasterKey()];
  const servers = [await createOrganization("with access and rules"), await createOrganization("without", masterKey)];
  for (const server of servers) await server.start();
  await setPolicy(servers[0]);
  const guards = [];
  for (const server of servers) guards.push(await server.startGuard(upstream, server.name));
  await checkDenial(servers[0], guards[0]);

  const works = {
    client_credentials: await inTurns(servers.map(serviceTokens), ROUNDS),
    refresh: await inTurns(servers.map((server) => server.refreshes(REFRESHING_USERS)), ROUNDS),
    "proxied request": await inTurns(servers.map((server, index) => peoplesToolCalls(server, guards[index])), ROUNDS),
  };
  for (const idle of [guards[1], servers[1]]) await idle.stop();
  const onSqlite = await timeRemovals(servers[0].divisions, servers[0], guards[0], SAMPLES.sqlite);
  for (const idle of [guards[0], servers[0]]) await idle.stop();
  const onPostgres = await withPostgres((postgres) => timeOnCluster(postgres, servers[1], masterKey, upstream));
  const removals = table(
    ["nodes", "members", "with an agent", "given a token", "samples", "p50 ms", "max ms"],
    [...onSqlite.map((row) => ["one, SQLite", ...row]), ...onPostgres.map((row) => ["two, PostgreSQL", ...row])],
  );
  return { text: `${rateTable(works, "with ÷ this")}\n\n${removals}` };
}

/** Moves a stopped server's organization to PostgreSQL. The guard follows one node; the admin calls the other. */
async function timeOnCluster(postgres, source, masterKey, upstream) {
  const database = await postgres.createDatabase();
  const run = (...args) => promisify(execFile)(built("hallpass"), args, { cwd: source.cwd, env: masterKey });
  await run("backup", "move.jsonl");
  await run("restore", "move.jsonl", "--mode", "move", "--database", database);
  // Otherwise autovacuum and a checkpoint would do this during the samples.
  await postgres.query("VACUUM ANALYZE", new URL(database).pathname.slice(1));
  await postgres.query("CHECKPOINT");
  const nodes = await startCluster(database, masterKey);
  Object.assign(nodes[0], { resource: source.resource, services: source.services });
  await setPolicy(nodes[0]);
  const rows = await timeRemovals(source.divisions, nodes[1], await nodes[0].startGuard(upstream), SAMPLES.postgres);
  await stopAll();
  return rows;
}

const accessTokens = (server, agents) =>
  several(agents.length, async (index) => (await server.redeem(agents[index])).access_token);

const serviceTokens = (server) => new Load(server, '"access_token":"', () => server.services.map(tokenRequest));

function peoplesToolCalls(server, guard) {
  let tokens;
  return new Load(guard, UPSTREAM_TEXT, async () => {
    tokens ??= await accessTokens(server, server.unredeemed.splice(0, CALLING_USERS));
    return tokens.map((token) => toolCall(token));
  });
}

/** A guard that ignored the rules would be fast. */
async function checkDenial(server, guard) {
  const [token] = await accessTokens(server, [server.unredeemed.pop()]);
  assert.equal((await guard.send(toolCall(token, "system0_purge_all"))).result.isError, true);
}

async function checkCalls(guard, tokens, isExpected) {
  await several(tokens.length, async (index) => {
    const { path, type, authorization, body } = toolCall(tokens[index]);
    const headers = { "content-type": type, authorization };
    const answer = await fetch(guard.origin + path, { method: "POST", headers, body });
    const text = await answer.text();
    assert.ok(isExpected(answer.status, text), `the guard answered ${answer.status}: ${text}`);
  });
}

/**
 * Deletes a division for each sample. Where few members have an agent, each of them gets a denylist entry.
 * Where all have, one entry replaces all of the tenant's tokens.
 */
async function timeRemovals(divisions, server, guard, samples) {
  const rows = [];
  for (const [agents, alike] of Map.groupBy(divisions, (division) => division.agents)) {
    const times = [];
    for (const { id, holders } of alike.slice(0, samples)) {
      const tokens = await accessTokens(server, holders);
      await checkCalls(guard, tokens, (_, text) => text.includes(UPSTREAM_TEXT));
      const began = performance.now();
      const { revocation } = await server.admin("DELETE", `/groups/${id}?wait=10`);
      times.push(performance.now() - began);
      assert.deepEqual([revocation.confirmed.length, revocation.pending], [1, []]);
      await checkCalls(guard, tokens, (status) => status === 401);
    }
    rows.push([DIVISION_SIZE, agents, HOLDERS, times.length, median(times), Math.max(...times)]);
  }
  return rows;
}
