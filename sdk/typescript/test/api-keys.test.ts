import assert from "node:assert/strict";
import { test } from "node:test";
import { apiKey, StandIn, until, vectors, verdict } from "./stand-in.js";

const INTROSPECT = "/oauth/introspect";

test("simultaneous requests share one call, whose answer lasts 60 s", async (t) => {
  const hallpass = await StandIn.start(t);
  const verifier = await hallpass.readyVerifier();
  const key = hallpass.addApiKey("key-1");
  const callers = await Promise.all([verifier.verify(key), verifier.verify(key)]);
  assert.deepEqual(
    callers.map(({ subject }) => subject),
    ["user-1", "user-1"],
  );
  hallpass.apiKeys.clear();
  // The stream stays quiet after the jump, so that no snapshot clears the cache.
  hallpass.greets = false;
  hallpass.now += 45;
  assert.equal(await verdict(verifier, key), "accepted");
  assert.equal(hallpass.callsTo(INTROSPECT).length, 1);
  await until(() => hallpass.acks.length === 2);
  hallpass.now += 16;
  await verifier.ready(10);
  assert.equal(await verdict(verifier, key), "invalid");
});

for (const entry of [
  { kind: "api_key", id: "key-1" },
  { kind: "user", id: "user-1", stamp: 4 },
  { kind: "tenant", id: "default", stamp: 1 },
]) {
  test(`an entry of kind ${entry.kind} refuses a cached key`, async (t) => {
    const hallpass = await StandIn.start(t);
    const verifier = await hallpass.readyVerifier();
    const key = hallpass.addApiKey("key-1");
    const watch = verifier.watch(await verifier.verify(key));
    await hallpass.revoke(entry);
    assert.equal(await verdict(verifier, key), "revoked");
    assert.ok(watch.signal.aborted);
    assert.equal(hallpass.callsTo(INTROSPECT).length, 1);
  });
}

test("a cached key is asked about again after the feed starts over", async (t) => {
  const hallpass = await StandIn.start(t);
  const verifier = await hallpass.readyVerifier();
  const key = hallpass.addApiKey("key-1");
  await verifier.verify(key);
  hallpass.apiKeys.clear();
  await hallpass.reconnect();
  await until(() => hallpass.acks.length === 2);
  assert.equal(await verdict(verifier, key), "invalid");
});

test("expiry, audience and delegated_only apply to keys", async (t) => {
  const hallpass = await StandIn.start(t);
  hallpass.resource.delegated_only = true;
  const verifier = await hallpass.readyVerifier();
  const keys = [
    hallpass.addApiKey("user"),
    hallpass.addApiKey("expired", { exp: hallpass.now }),
    hallpass.addApiKey("elsewhere", { aud: "https://other.example.com" }),
    hallpass.addApiKey("service", { stamp: undefined, client_id: "client-1", client_stamp: 0 }),
  ];
  assert.deepEqual(await Promise.all(keys.map((key) => verdict(verifier, key))), [
    "accepted",
    "expired",
    "invalid",
    "invalid",
  ]);
});

test("tenants applies to keys, known ones too", async (t) => {
  const hallpass = await StandIn.start(t);
  hallpass.resource.tenants = ["acme"];
  const verifier = await hallpass.readyVerifier();
  const keys = [hallpass.addApiKey("acme", { tenant: "acme" }), hallpass.addApiKey("default")];
  const verdicts = () => Promise.all(keys.map((key) => verdict(verifier, key)));
  assert.deepEqual(await verdicts(), ["accepted", "invalid"]);
  hallpass.send("resource", { ...vectors.resource, tenants: ["default"] });
  await until(() => verifier.resource.tenants.includes("default"));
  assert.deepEqual(await verdicts(), ["invalid", "accepted"]);
  assert.equal(hallpass.callsTo(INTROSPECT).length, 4);
});

test("a malformed key costs no call, and a wrong one costs one", async (t) => {
  const hallpass = await StandIn.start(t);
  const verifier = await hallpass.readyVerifier();
  for (const key of ["hp_key_short", `${apiKey(1)}x`, `${apiKey(1)}\n`, apiKey("é"), apiKey(1), apiKey(1)]) {
    assert.equal(await verdict(verifier, key), "invalid");
  }
  assert.equal(hallpass.callsTo(INTROSPECT).length, 1);
});

test("unproven keys get 20 calls a second, and do not crowd out a proven one", async (t) => {
  const hallpass = await StandIn.start(t);
  const verifier = await hallpass.readyVerifier();
  const good = hallpass.addApiKey("good");
  await verifier.verify(good);
  hallpass.now += 2;
  await hallpass.reconnect();
  await until(() => hallpass.acks.length === 2);
  const keys = [...Array.from({ length: 21 }, (_, index) => apiKey(index)), good];
  const verdicts = await Promise.all(keys.map((key) => verdict(verifier, key)));
  assert.deepEqual(verdicts, [...Array<string>(20).fill("invalid"), "rate_limited", "accepted"]);
  hallpass.now += 2;
  assert.equal(await verdict(verifier, apiKey(20)), "invalid");
});

test("a failed call is an outage, and is not remembered", async (t) => {
  const hallpass = await StandIn.start(t);
  const verifier = await hallpass.readyVerifier();
  const key = hallpass.addApiKey("key-1");
  hallpass.failures.set(INTROSPECT, 500);
  assert.equal(await verdict(verifier, key), "unavailable");
  hallpass.failures.clear();
  assert.equal(await verdict(verifier, key), "accepted");
  assert.deepEqual(hallpass.warnings, ["hallpass-verifier: checking an API key failed: Hallpass answered 500"]);
});
