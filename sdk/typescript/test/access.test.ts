import assert from "node:assert/strict";
import { test } from "node:test";
import type { Caller } from "../src/index.js";
import { StandIn, tokenNamed, until, userToken, vectors, verdict } from "./stand-in.js";

const ACK = "/revocations/ack";
const INTROSPECT = "/oauth/introspect";
const GROUPS = ["ops", "acme/on%20call%2Fweb"];
const resourceEntry = { kind: "resource", id: vectors.resource.uri, reason: "access_changed" };
const userEntry = { kind: "user", id: "user-1", stamp: 4, reason: "access_changed" };
const unsupported = (description: unknown) =>
  JSON.stringify({ error: "unsupported_subscriber", error_description: description });

test("tokens and API keys have their groups, still encoded", async (t) => {
  const hallpass = await StandIn.start(t);
  const verifier = await hallpass.readyVerifier();
  const keys = [hallpass.addApiKey("some", { groups: GROUPS, group_ids: 1 }), hallpass.addApiKey("none")];
  const callers = await Promise.all([tokenNamed("groups"), userToken, ...keys].map((each) => verifier.verify(each)));
  assert.deepEqual(
    callers.map(({ groups }) => groups),
    [GROUPS, [], GROUPS, []],
  );
});

test("malformed groups make a key invalid", async (t) => {
  const hallpass = await StandIn.start(t);
  const verifier = await hallpass.readyVerifier();
  for (const [index, groups] of [null, "", "ops", {}, ["ops", 1], [null]].entries()) {
    assert.equal(await verdict(verifier, hallpass.addApiKey(`key-${index}`, { groups })), "invalid");
  }
});

test("a caller made by hand needs no groups", async (t) => {
  const verifier = await (await StandIn.start(t)).readyVerifier();
  const { groups, ...rest } = await verifier.verify(userToken);
  const caller: Caller = rest;
  assert.deepEqual(groups, []);
  verifier.recheck(caller);
});

test("a resource entry is acknowledged, and refuses nothing", async (t) => {
  const hallpass = await StandIn.start(t);
  const verifier = await hallpass.readyVerifier();
  const watch = verifier.watch(await verifier.verify(userToken));
  await hallpass.revoke(resourceEntry);
  assert.equal(watch.signal.aborted, false);
  assert.equal(await verdict(verifier, userToken), "accepted");
});

test("a resource event before ready cuts streams before the next acknowledgement", async (t) => {
  const hallpass = await StandIn.start(t);
  const verifier = await hallpass.readyVerifier();
  const watch = verifier.watch(await verifier.verify(userToken));
  let acknowledgedAtCut: unknown;
  watch.signal.addEventListener("abort", () => (acknowledgedAtCut = hallpass.acks.at(-1)?.seq));
  hallpass.greets = false;
  await hallpass.reconnect();
  hallpass.send("resource", { ...hallpass.resource, tenants: ["acme"] });
  await hallpass.revoke(resourceEntry);
  assert.equal(acknowledgedAtCut, 10);
  assert.equal(await verdict(verifier, userToken), "invalid");
  assert.deepEqual(hallpass.warnings, []);
});

test("an unchanged resource event makes good and wrong keys be asked about again", async (t) => {
  const hallpass = await StandIn.start(t);
  const verifier = await hallpass.readyVerifier();
  const keys = [hallpass.addApiKey("good"), hallpass.addApiKey("wrong", { active: false })];
  const verdicts = () => Promise.all(keys.map((key) => verdict(verifier, key)));
  assert.deepEqual(await verdicts(), ["accepted", "invalid"]);
  for (const label of ["good", "wrong"]) hallpass.addApiKey(label, { stamp: 4 });
  hallpass.send("resource", hallpass.resource);
  await hallpass.revoke(userEntry);
  assert.deepEqual(await verdicts(), ["accepted", "accepted"]);
});

for (const active of [true, false]) {
  test(`a resource event voids an answer under way with active ${active}`, async (t) => {
    const hallpass = await StandIn.start(t);
    const verifier = await hallpass.readyVerifier();
    const key = hallpass.addApiKey("key-1", { active });
    const release = hallpass.hold(INTROSPECT);
    const earlier = verdict(verifier, key);
    await until(() => hallpass.callsTo(INTROSPECT).length === 1);
    hallpass.addApiKey("key-1", { stamp: 4 });
    hallpass.send("resource", hallpass.resource);
    await hallpass.revoke(userEntry);
    const later = verdict(verifier, key);
    release();
    assert.deepEqual([await earlier, await later, await verdict(verifier, key)], ["accepted", "accepted", "accepted"]);
    assert.equal(hallpass.callsTo(INTROSPECT).length, 2);
  });
}

test("a key whose answer is voided three times is unavailable", async (t) => {
  const hallpass = await StandIn.start(t);
  const verifier = await hallpass.readyVerifier();
  let release = hallpass.hold(INTROSPECT);
  const outcome = verdict(verifier, hallpass.addApiKey("key-1"));
  for (const calls of [1, 2, 3]) {
    await until(() => hallpass.callsTo(INTROSPECT).length === calls);
    hallpass.send("resource", hallpass.resource);
    await hallpass.revoke(resourceEntry);
    const earlier = release;
    release = hallpass.hold(INTROSPECT);
    earlier();
  }
  assert.equal(await outcome, "unavailable");
});

for (const event of ["ready", "resource"]) {
  test(`a ${event} event may have 2 MB, with rules and contact`, async (t) => {
    const hallpass = await StandIn.start(t);
    const verifier = await hallpass.readyVerifier();
    const large = { ...hallpass.resource, name: "Large", rules: [{ pad: "x".repeat(2 ** 21) }], contact: "ops" };
    hallpass.send(event, event === "ready" ? { seq: 10, resource: large } : large);
    await until(() => verifier.resource.name === "Large" || hallpass.warnings.length > 0);
    assert.deepEqual(hallpass.warnings, []);
  });
}

test("unsupported_subscriber ends the lease and says why, until the rules are removed", async (t) => {
  const hallpass = await StandIn.start(t);
  const verifier = await hallpass.readyVerifier();
  const watch = verifier.watch(await verifier.verify(userToken));
  hallpass.failures.set(ACK, 401);
  hallpass.failureBody = unsupported("Remove the rules.");
  await hallpass.revoke(resourceEntry);
  await until(() => hallpass.warnings.length > 0);
  assert.ok(watch.signal.aborted);
  assert.equal(await verdict(verifier, userToken), "unavailable");
  assert.deepEqual(hallpass.warnings, [
    "hallpass-verifier: acknowledging failed: Hallpass answered 401; Remove the rules",
  ]);
  hallpass.failures.clear();
  await verifier.ready(10);
  assert.equal(await verdict(verifier, userToken), "accepted");
});

const CREDENTIALS = "check the resource's client id and secret";
for (const [name, body, advice] of [
  ["a description", unsupported("Remove the rules."), "Remove the rules"],
  ["control characters", unsupported("a\nb\u001bc\u0085d\u2028e\u202ef"), "a b c d e f"],
  ["a long description", unsupported("x".repeat(5000)), "x".repeat(500)],
  ["no description", unsupported(1), "unsupported_subscriber"],
  ["another error", JSON.stringify({ error: "invalid_client", error_description: "No." }), CREDENTIALS],
  ["no JSON", "<html>", CREDENTIALS],
] as const) {
  test(`the start-up error for a 401 with ${name}`, async (t) => {
    const hallpass = await StandIn.start(t);
    hallpass.failures.set(ACK, 401);
    hallpass.failureBody = body;
    const verifier = hallpass.verifier();
    await until(() => hallpass.warnings.length > 0);
    const message = `No lease after 0 s: acknowledging failed: Hallpass answered 401; ${advice}.`;
    await assert.rejects(verifier.ready(0), { message });
  });
}
