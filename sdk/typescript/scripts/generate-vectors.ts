// Writes tests/vectors/verifier.json.
import { base64url, exportSPKI } from "jose";
import {
  eddsa,
  es256,
  issuer,
  now,
  resource,
  rs256,
  segment,
  sign,
  signText,
  signWithLength,
  unpublished,
  userClaims,
  utf8,
  withSegment,
  writeVectors,
  type Members,
} from "./signing.js";

type Verdict = "accepted" | "invalid" | "expired" | "revoked";

const MAX_TOKEN_BYTES = 8192;

function entry(kind: string, id: string, stamp?: number): Members {
  return { kind, id, stamp, reason: "revoked", expires_at: kind === "key" ? undefined : now + 300 };
}

const cases: Members[] = [];
function add(verdict: Verdict, name: string, token: string, entries: Members[] = [], extra: Members = {}) {
  const denylist = entries.map((members, index) => ({ seq: index + 1, ...members }));
  cases.push({ name, token, denylist, ...extra, verdict });
}

const user = await sign();
const service = await sign({ sub: "client-1", sid: undefined, stamp: undefined });

for (const key of [es256, rs256, eddsa]) {
  const token = await sign({}, {}, key);
  add("accepted", key.alg, token);
  add("invalid", `${key.alg} with altered claims`, withSegment(token, 1, segment({ ...userClaims, sub: "user-2" })));
}
add("accepted", "a service's token", service);
add("accepted", "unknown claim", await sign({ note: { any: "thing" } }));
add("accepted", "empty scope", await sign({ scope: "" }));

add("accepted", "typ application/at+jwt", await sign({}, { typ: "application/at+jwt" }));
add("invalid", "typ of an ID token", await sign({}, { typ: "JWT" }));
add("invalid", "typ secevent+jwt", await sign({}, { typ: "secevent+jwt" }));
add("invalid", "no typ", await sign({}, { typ: undefined }));
add("invalid", "crit names an extension", await sign({}, { crit: ["extension"], extension: true }));
add("invalid", "crit names b64", await sign({}, { crit: ["b64"], b64: true }));

add("invalid", "alg none", `${segment({ alg: "none", typ: "at+jwt", kid: es256.kid })}.${segment(userClaims)}.`);
const publicKeyAsSecret = { alg: "HS256", kid: rs256.kid, privateKey: utf8(await exportSPKI(rs256.publicKey)) };
add("invalid", "HS256 with the public key", await sign({}, {}, publicKeyAsSecret));
add("invalid", "alg of another published key", await sign({}, { kid: es256.kid }, rs256));
// The signature is good under the key's own algorithm, so only comparing the two names catches it.
const mislabelled = `${segment({ alg: "ES256", typ: "at+jwt", kid: eddsa.kid })}.${segment(userClaims)}`;
const goodSignature = await crypto.subtle.sign("Ed25519", eddsa.privateKey, utf8(mislabelled));
add("invalid", "alg disagrees with the key", `${mislabelled}.${base64url.encode(new Uint8Array(goodSignature))}`);
add("invalid", "signed by another key", await sign({}, { kid: es256.kid }, unpublished));
add("invalid", "signed by a key in the header", await sign({}, { kid: es256.kid, jwk: unpublished.jwk }, unpublished));
add("invalid", "signature of zeros", withSegment(user, 2, base64url.encode(new Uint8Array(64))));
add("invalid", "empty signature", withSegment(user, 2, ""));
add("invalid", "unknown kid", await sign({}, {}, unpublished));
add("invalid", "no kid", await sign({}, { kid: undefined }));

add("invalid", "another iss", await sign({ iss: "https://other.example.com" }));
add("invalid", "iss with a trailing slash", await sign({ iss: `${issuer}/` }));
add("invalid", "another aud", await sign({ aud: "https://other.example.com/mcp" }));
add("invalid", "aud is an alias", await sign({ aud: resource.aliases[0] }));
add("invalid", "aud as an array", await sign({ aud: [resource.uri] }));
const stringClaims = ["sub", "client_id", "scope", "jti", "tenant"];
const integerClaims = ["iat", "exp", "client_stamp", "tenant_stamp"] as const;
for (const claim of ["iss", "aud", ...stringClaims, ...integerClaims]) {
  add("invalid", `no ${claim}`, await sign({ [claim]: undefined }));
}
for (const claim of stringClaims) add("invalid", `${claim} as a number`, await sign({ [claim]: 1 }));
for (const claim of integerClaims) {
  add("invalid", `${claim} as a string`, await sign({ [claim]: String(userClaims[claim]) }));
}
add("invalid", "exp with a fraction", await sign({ exp: now + 240.5 }));
add("invalid", "tenant_stamp as a boolean", await sign({ tenant_stamp: true }));
add("invalid", "bound to a key by cnf", await sign({ cnf: { jkt: "thumbprint" } }));

add("accepted", "delegated_only takes a user's token", user, [], { delegated_only: true });
add("accepted", "delegated_only takes stamp 0", await sign({ stamp: 0 }), [], { delegated_only: true });
add("invalid", "delegated_only refuses a service's token", service, [], { delegated_only: true });

add("accepted", "exp in one second", await sign({ exp: now + 1 }));
add("expired", "exp now", await sign({ exp: now }));
add("expired", "exp one second ago", await sign({ exp: now - 1 }));

add("invalid", "empty", "");
add("invalid", "garbage", "not-a-token");
add("invalid", "three segments of garbage", "abcd.efgh.ijkl");
add("invalid", "not ASCII", "é.é.é");
add("invalid", "two segments", user.slice(0, user.lastIndexOf(".")));
add("invalid", "four segments", `${user}.abcd`);
add("invalid", "header is no object", withSegment(user, 0, segment(null)));
add("invalid", "claims are no object", await signText("null"));
add("invalid", "claims are no JSON", await signText("{"));
add("accepted", "largest size", await signWithLength(MAX_TOKEN_BYTES));
add("invalid", "one byte oversize", await signWithLength(MAX_TOKEN_BYTES + 1));

for (const [kind, id] of Object.entries({ token: "token-1", grant: "grant-1", key: es256.kid })) {
  add("revoked", `${kind} entry`, user, [entry(kind, id)]);
  add("accepted", `${kind} entry for another id`, user, [entry(kind, "other")]);
}
const stampedSubjects = [
  ["user", userClaims.sub, userClaims.stamp],
  ["client", userClaims.client_id, userClaims.client_stamp],
  ["tenant", userClaims.tenant, userClaims.tenant_stamp],
] as const;
for (const [kind, id, stamp] of stampedSubjects) {
  const [lower, equal, higher] = [entry(kind, id, stamp - 1), entry(kind, id, stamp), entry(kind, id, stamp + 1)];
  add("accepted", `${kind} entry with a lower stamp`, user, [lower]);
  add("accepted", `${kind} entry with an equal stamp`, user, [equal]);
  add("revoked", `${kind} entry with a higher stamp`, user, [higher]);
  add("revoked", `${kind} entry without a stamp`, user, [entry(kind, id)]);
  add("accepted", `${kind} entry for another id`, user, [entry(kind, "other", stamp + 1)]);
  add("revoked", `${kind} entries, the highest stamp first`, user, [higher, lower]);
  add("revoked", `${kind} entries, the highest stamp last`, user, [lower, higher]);
  add("accepted", `${kind} entries, none higher`, user, [lower, equal]);
}
add("revoked", "user entries, one without a stamp", user, [entry("user", "user-1"), entry("user", "user-1", 1)]);
add("revoked", "user entries, the last one expired", user, [
  entry("user", "user-1", 4),
  { ...entry("user", "user-1", 2), expires_at: now - 3600 },
]);
add("revoked", "user entry and a token that lacks the stamp", await sign({ stamp: undefined }), [
  entry("user", "user-1", 0),
]);
add("revoked", "client entry and a service's token", service, [entry("client", "client-1", 7)]);
add("accepted", "grant entry and a token without sid", service, [entry("grant", "grant-1")]);
add("accepted", "api_key entry with the token's jti", user, [entry("api_key", "token-1")]);
add("accepted", "entry with the id of another kind", user, [entry("grant", "token-1"), entry("client", "user-1", 99)]);
add("accepted", "entry of an unknown kind", user, [entry("device", "token-1"), entry("device", "user-1", 99)]);
add("revoked", "entry after one of an unknown kind", user, [entry("device", "other"), entry("token", "token-1")]);
add("revoked", "entry with an unknown member", user, [{ ...entry("token", "token-1"), note: { any: "thing" } }]);

const acme = await sign({ tenant: "acme" });
const onlyAcme = { tenants: ["acme"] };
add("accepted", "empty tenants takes any tenant", acme, [], { tenants: [] });
add("accepted", "tenants takes a listed tenant", acme, [], onlyAcme);
add("accepted", "tenants takes the last of several", acme, [], { tenants: ["default", "globex", "acme"] });
add("invalid", "tenants refuses a user of another tenant", user, [], onlyAcme);
add("invalid", "tenants refuses a service of another tenant", service, [], onlyAcme);
add("invalid", "tenants matches whole ids", acme, [], { tenants: ["acm", "acme-2"] });
add("invalid", "tenants is case-sensitive", await sign({ tenant: "Acme" }), [], onlyAcme);
add("invalid", "tenants comes before expiry", await sign({ exp: now }), [], onlyAcme);
add("invalid", "tenants comes before the denylist", user, [entry("token", "token-1")], onlyAcme);
add("revoked", "tenant entry for a listed tenant", acme, [entry("tenant", "acme")], onlyAcme);
const bothRules = { delegated_only: true, tenants: ["default"] };
add("accepted", "delegated_only and tenants take a listed tenant's user", user, [], bothRules);
add("invalid", "delegated_only and tenants refuse a listed tenant's service", service, [], bothRules);
add("invalid", "delegated_only and tenants refuse another tenant's user", acme, [], bothRules);

// The first client's token was exchanged by server-1, and the result by server-2.
const delegated = await sign({
  client_id: "server-2",
  act: { sub: "server-2", act: { sub: "server-1" } },
  ancestors: [
    { kind: "token", id: "token-first" },
    { kind: "client", id: "client-1", stamp: 12 },
    { kind: "key", id: "key-retired" },
    { kind: "token", id: "token-second" },
    { kind: "client", id: "server-1", stamp: 15 },
  ],
});
add("accepted", "a delegated token", delegated);
add("accepted", "empty ancestors", await sign({ ancestors: [] }));
add("revoked", "token entry for the first ancestor", delegated, [entry("token", "token-first")]);
add("revoked", "token entry for a later ancestor", delegated, [entry("token", "token-second")]);
add("revoked", "key entry for an ancestor", delegated, [entry("key", "key-retired")]);
add("revoked", "token entry for a delegated token itself", delegated, [entry("token", "token-1")]);
add("revoked", "grant entry for a delegated token", delegated, [entry("grant", "grant-1")]);
add("revoked", "user entry for a delegated token", delegated, [entry("user", "user-1", 4)]);
add("accepted", "entry for no ancestor", delegated, [entry("token", "other"), entry("client", "other")]);
add("accepted", "entry with an ancestor's id and another kind", delegated, [entry("grant", "token-first")]);
for (const [id, stamp] of Object.entries({ "client-1": 12, "server-1": 15 })) {
  add("accepted", `entry for the ancestor ${id} with a lower stamp`, delegated, [entry("client", id, stamp - 1)]);
  add("accepted", `entry for the ancestor ${id} with an equal stamp`, delegated, [entry("client", id, stamp)]);
  add("revoked", `entry for the ancestor ${id} with a higher stamp`, delegated, [entry("client", id, stamp + 1)]);
  add("revoked", `entry for the ancestor ${id} without a stamp`, delegated, [entry("client", id)]);
}
const descendantOf = (...ancestors: unknown[]) => sign({ ancestors });
const firstClient = { kind: "client", id: "client-first" };
add("revoked", "entry for an ancestor that lacks the stamp", await descendantOf(firstClient), [
  entry("client", firstClient.id, 0),
]);
add(
  "revoked",
  "entry for an ancestor that is also the token's client, with an older stamp",
  await descendantOf({ kind: "client", id: "client-1", stamp: 5 }),
  [entry("client", "client-1", 6)],
);
const oddlyDescended = await descendantOf({ kind: "device", id: "device-1" }, { ...firstClient, note: "unknown" });
add("accepted", "ancestor of an unknown kind", oddlyDescended, [entry("device", "device-1")]);
add("revoked", "ancestor after one of an unknown kind", oddlyDescended, [entry("client", firstClient.id)]);
for (const [name, ancestors] of Object.entries({ "an object": firstClient, "a string": "token-first", null: null })) {
  add("invalid", `ancestors as ${name}`, await sign({ ancestors }));
}
for (const [name, ancestor] of Object.entries({
  "that is a string": "token-first",
  "that is null": null,
  "without kind": { id: "token-first" },
  "without id": { kind: "token" },
  "with kind as a number": { ...firstClient, kind: 1 },
  "with id as a number": { ...firstClient, id: 1 },
  "with stamp as a string": { ...firstClient, stamp: "1" },
  "with a fraction in its stamp": { ...firstClient, stamp: 1.5 },
})) {
  add("invalid", `ancestor ${name}`, await descendantOf(firstClient, ancestor));
}

add("accepted", "groups", await sign({ groups: ["ops", "acme/on%20call%2Fweb"], group_ids: ["group-1"] }));
add("accepted", "empty groups", await sign({ groups: [] }));
for (const [name, groups] of Object.entries({
  "as a string": "ops",
  "as an object": { ops: true },
  "with a number": ["ops", 1],
  "with null": ["ops", null],
  "with a list": [["ops"]],
})) {
  add("invalid", `groups ${name}`, await sign({ groups }));
}
const resourceEntries = [resource.uri, "user-1", "token-1"].map((id) => entry("resource", id));
add("accepted", "resource entries", user, resourceEntries);
add("revoked", "entry after a resource entry", user, [...resourceEntries, entry("token", "token-1")]);

await writeVectors("verifier.json", cases);
