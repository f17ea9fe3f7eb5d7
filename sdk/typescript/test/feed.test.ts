import assert from "node:assert/strict";
import { test } from "node:test";
import type { Refusal, Watch } from "../src/index.js";
import { StandIn, tokenNamed, until, userToken, vectors, verdict } from "./stand-in.js";

const STREAM = "/revocations/stream";
const ACK = "/revocations/ack";
const JWKS = "/oauth/jwks";
const tokenEntry = { kind: "token", id: "token-1" };
const endOf = (watch: Watch) => (watch.signal.reason as Refusal | undefined)?.reason;

test("an entry is enforced, on open streams too, by the time it is acknowledged", async (t) => {
  const hallpass = await StandIn.start(t);
  const verifier = await hallpass.readyVerifier();
  const user = await verifier.verify(userToken);
  const [watched, stopped] = [verifier.watch(user), verifier.watch(user)];
  const other = verifier.watch(await verifier.verify(tokenNamed("a service's token")));
  stopped.stop();
  hallpass.send("a-later-event", {});
  await hallpass.revoke({ kind: "grant", id: "grant-1" });
  assert.deepEqual([watched, stopped, other, verifier.watch(user)].map(endOf), [
    "revoked",
    undefined,
    undefined,
    "revoked",
  ]);
  assert.equal(await verdict(verifier, userToken), "revoked");
});

test("a stream resumes from the last heartbeat and keeps the denylist", async (t) => {
  const hallpass = await StandIn.start(t);
  const verifier = await hallpass.readyVerifier();
  await hallpass.revoke(tokenEntry);
  hallpass.send("heartbeat", { seq: (hallpass.seq = 20) });
  hallpass.greets = false;
  await hallpass.reconnect();
  hallpass.sendReady();
  await until(() => hallpass.acks.at(-1)?.seq === 20);
  assert.deepEqual(
    hallpass.callsTo(STREAM).map((call) => call.lastEventId),
    [undefined, "20"],
  );
  assert.equal(await verdict(verifier, userToken), "revoked");
});

test("a snapshot replaces the denylist and the position, but only with its ready", async (t) => {
  const hallpass = await StandIn.start(t);
  hallpass.denylist = [tokenEntry];
  const verifier = await hallpass.readyVerifier();
  hallpass.greets = false;
  await hallpass.reconnect();
  hallpass.send("snapshot", { entries: [{ kind: "grant", id: "grant-1" }] });
  hallpass.send("heartbeat", { seq: 99 });
  await hallpass.reconnect();
  assert.equal(hallpass.callsTo(STREAM).at(-1)?.lastEventId, "10");
  assert.equal(await verdict(verifier, userToken), "revoked");

  hallpass.seq = 3;
  hallpass.send("snapshot", { entries: [] });
  hallpass.sendReady();
  await until(() => hallpass.acks.at(-1)?.seq === 3);
  assert.equal(await verdict(verifier, userToken), "accepted");
});

for (const [fault, entry] of Object.entries({
  malformed: { kind: "token" },
  oversize: { ...tokenEntry, pad: "x".repeat(2 ** 23) },
})) {
  test(`an entry that is ${fault} is not acknowledged`, async (t) => {
    const hallpass = await StandIn.start(t);
    await hallpass.readyVerifier();
    hallpass.send("revoked", { seq: 11, ...entry });
    await until(() => hallpass.callsTo(STREAM).length === 2);
    assert.equal(hallpass.callsTo(STREAM)[1]?.lastEventId, "10");
    assert.ok(hallpass.acks.every(({ seq }) => seq === 10));
  });
}

test("a silent stream is replaced, and the keys are fetched again", async (t) => {
  const hallpass = await StandIn.start(t);
  await (await hallpass.readyVerifier()).verify(userToken);
  hallpass.now += 16;
  await until(() => hallpass.callsTo(JWKS).length === 2);
  assert.equal(hallpass.callsTo(STREAM).length, 2);
});

test("a change to the resource applies at once", async (t) => {
  const hallpass = await StandIn.start(t);
  const verifier = await hallpass.readyVerifier();
  const watch = verifier.watch(await verifier.verify(tokenNamed("a service's token")));
  hallpass.send("resource", { ...vectors.resource, delegated_only: true });
  await until(() => verifier.resource.delegatedOnly);
  assert.equal(endOf(watch), "invalid");
});

for (const arrival of ["resource", "ready on resuming", "ready after a snapshot"]) {
  for (const [rule, change, ends] of [
    ["tenants", { tenants: ["acme"] }, ["invalid", "invalid", "invalid", undefined]],
    ["delegated_only", { delegated_only: true }, [undefined, "invalid", undefined, undefined]],
  ] as const) {
    test(`${rule} in ${arrival} ends only the watches that it refuses`, async (t) => {
      const hallpass = await StandIn.start(t);
      const verifier = await hallpass.readyVerifier();
      const keys = [hallpass.addApiKey("default"), hallpass.addApiKey("acme", { tenant: "acme" })];
      const credentials = [userToken, tokenNamed("a service's token"), ...keys];
      const watches = await Promise.all(credentials.map(async (each) => verifier.watch(await verifier.verify(each))));
      const before = verifier.resource;
      Object.assign(hallpass.resource, change);
      if (arrival === "resource") {
        hallpass.send("resource", hallpass.resource);
      } else {
        hallpass.greets = arrival === "ready after a snapshot";
        await hallpass.reconnect();
        if (!hallpass.greets) hallpass.sendReady();
      }
      await until(() => verifier.resource !== before);
      assert.deepEqual(watches.map(endOf), ends);
    });
  }
}

test("a malformed tenants is not read as all tenants", async (t) => {
  const hallpass = await StandIn.start(t);
  hallpass.resource.tenants = "acme";
  const verifier = hallpass.verifier();
  await until(() => hallpass.warnings.some((warning) => warning.includes("tenants must be")));
  assert.equal(await verdict(verifier, userToken), "unavailable");
});

test("a watch outlives its token until the feed starts over", async (t) => {
  const hallpass = await StandIn.start(t);
  const verifier = await hallpass.readyVerifier();
  const watch = verifier.watch(await verifier.verify(tokenNamed("exp in one second")));
  const unexpired = verifier.watch(await verifier.verify(userToken));
  hallpass.now += 2;
  await hallpass.revoke({ kind: "token", id: "other" });
  assert.equal(endOf(watch), undefined);
  await hallpass.reconnect();
  await until(() => watch.signal.aborted);
  assert.deepEqual([watch, unexpired].map(endOf), ["expired", undefined]);
});

test("a lease counts only once the position has reached the answer's seq", async (t) => {
  const hallpass = await StandIn.start(t);
  hallpass.greets = false;
  const verifier = hallpass.verifier();
  await hallpass.reconnect();
  hallpass.send("snapshot", { entries: [] });
  for (const seq of [7, 8]) {
    hallpass.send("ready", { seq, resource: vectors.resource });
    await until(() => hallpass.acks.at(-1)?.seq === seq);
  }
  assert.equal(await verdict(verifier, userToken), "unavailable");
  hallpass.failures.set(ACK, 500);
  hallpass.send("heartbeat", { seq: 10 });
  await verifier.ready(10);
  assert.equal(await verdict(verifier, userToken), "accepted");
});

test("a lease runs from when it was asked for, lapses, and comes back", async (t) => {
  const hallpass = await StandIn.start(t);
  const release = hallpass.hold(ACK);
  const verifier = hallpass.verifier();
  await until(() => hallpass.acks.length === 1);
  hallpass.failures.set(ACK, 500);
  hallpass.now += 40;
  release();
  await verifier.ready(10);
  const watch = verifier.watch(await verifier.verify(userToken));
  hallpass.now += 21;
  assert.equal(await verdict(verifier, userToken), "unavailable");
  assert.equal(await verdict(verifier, "garbage"), "unavailable");
  await until(() => endOf(watch) === "unavailable");
  hallpass.failures.clear();
  await verifier.ready(10);
  assert.equal(await verdict(verifier, userToken), "accepted");
});

test("the lease is renewed after a third of its length", async (t) => {
  const hallpass = await StandIn.start(t);
  await hallpass.readyVerifier({ name: "files on web-1" });
  hallpass.greets = false;
  hallpass.now += 21;
  await until(() => hallpass.acks.length === 2);
  assert.deepEqual(hallpass.acks[1], { instance: hallpass.acks[0]?.instance, name: "files on web-1", seq: 10 });
});

test("acknowledgements go one at a time, and a later one covers those that waited", async (t) => {
  const hallpass = await StandIn.start(t);
  const verifier = await hallpass.readyVerifier();
  const watch = verifier.watch(await verifier.verify(userToken));
  const release = hallpass.hold(ACK);
  await hallpass.revoke({ kind: "token", id: "other" });
  hallpass.send("revoked", { seq: 12, kind: "token", id: "another" });
  hallpass.send("revoked", { seq: 13, ...tokenEntry });
  await until(() => watch.signal.aborted);
  release();
  await until(() => hallpass.acks.length === 3);
  assert.deepEqual(
    hallpass.acks.map(({ seq }) => seq),
    [10, 11, 13],
  );
});

test("a 401 ends the lease at once, and an answer that was under way does not revive it", async (t) => {
  const hallpass = await StandIn.start(t);
  const verifier = await hallpass.readyVerifier();
  const watch = verifier.watch(await verifier.verify(userToken));
  const release = hallpass.hold(ACK);
  await hallpass.revoke({ kind: "token", id: "other" });
  hallpass.failures.set("/oauth/introspect", 401).set(ACK, 500);
  assert.equal(await verdict(verifier, hallpass.addApiKey("key-1")), "unavailable");
  assert.equal(endOf(watch), "unavailable");
  release();
  await until(() => hallpass.acks.length === 3);
  assert.equal(verifier.hasLease, false);
});

test("close stops serving, then releases the lease after the last acknowledgement", async (t) => {
  const hallpass = await StandIn.start(t);
  const verifier = await hallpass.readyVerifier();
  const watch = verifier.watch(await verifier.verify(userToken));
  const release = hallpass.hold(ACK);
  await hallpass.revoke({ kind: "token", id: "other" });
  const closing = verifier.close();
  assert.equal(endOf(watch), "unavailable");
  release();
  await closing;
  const last = hallpass.calls.at(-1);
  assert.deepEqual([last?.method, last?.path], ["DELETE", `${ACK}/${String(hallpass.acks[0]?.instance)}`]);
  assert.equal(await verdict(verifier, userToken), "unavailable");
});

test("wrong settings are named, and the secret is not", async (t) => {
  const hallpass = await StandIn.start(t);
  const wrongSecret = hallpass.verifier({ clientSecret: "hunter2" });
  const wrongIssuer = hallpass.verifier({ issuer: "https://other.example.com" });
  await until(() => hallpass.warnings.length === 2);
  await assert.rejects(wrongSecret.ready(0), /401; check the resource's client id and secret/);
  await assert.rejects(wrongIssuer.ready(0), /the server's issuer is https:\/\/auth.example.com/);
  assert.doesNotMatch(hallpass.warnings.join(), /hunter2|s3cret/);
  assert.throws(() => hallpass.verifier({ clientSecret: "" }), /HALLPASS_CLIENT_SECRET/);
});

test("tokens with a new kid share one fetch, and are checked against what came meanwhile", async (t) => {
  const hallpass = await StandIn.start(t);
  hallpass.jwks = { keys: vectors.jwks.keys.slice(0, 1) };
  const verifier = await hallpass.readyVerifier();
  await verifier.verify(userToken);
  hallpass.jwks = vectors.jwks;
  hallpass.now += 2;
  const release = hallpass.hold(JWKS);
  const verdicts = Promise.all(["RS256", "EdDSA", "unknown kid"].map((name) => verdict(verifier, tokenNamed(name))));
  await hallpass.revoke({ kind: "key", id: "key-eddsa" });
  release();
  assert.deepEqual(await verdicts, ["accepted", "revoked", "invalid"]);
  assert.equal(hallpass.callsTo(JWKS).length, 2);
});

test("keys are fetched at most once a second, and a failed fetch is an outage", async (t) => {
  const hallpass = await StandIn.start(t);
  const startedAt = performance.now();
  const verifier = await hallpass.readyVerifier();
  await verifier.verify(userToken);
  hallpass.failures.set(JWKS, 500);
  assert.equal(await verdict(verifier, tokenNamed("unknown kid")), "unavailable");
  assert.ok(performance.now() - startedAt > 990);
  assert.equal(await verdict(verifier, userToken), "accepted");
});
