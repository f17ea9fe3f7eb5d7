import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { decodeJwt } from "jose";
import { calculatePKCECodeChallenge, randomPKCECodeVerifier } from "openid-client";
import { DOCUMENT, issueBadge } from "./support/badges.js";
import { Hallpass } from "./support/hallpass.js";
import { inSuite } from "./support/paths.js";
import { Person } from "./support/person.js";
import { Program, temporaryDirectory } from "./support/processes.js";
import { postForm } from "./support/requests.js";
import { addService } from "./support/services.js";

// These take a client id or a URL that the server might fetch, and generated ones could lead anywhere.
const MAY_FETCH = "^/(oauth/(token|device|par|revoke|introspect|register/)|revocations|ssf/)";
// These store or use the address of a provider or a service.
const MAY_FETCH_TOO = [
  "PUT /admin/tenants/{id}/sso",
  "POST /admin/idps",
  "PATCH /admin/idps/{id}",
  "POST /admin/services",
  "PATCH /admin/services/{id}",
  "POST /services/register",
  "POST /admin/services/{id}/badges",
  "POST /admin/badges/{id}/compare",
];
const CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance";

async function grantId(hallpass, user, resource) {
  const redirect_uri = "http://127.0.0.1/callback";
  const { client_id } = await hallpass.register({ redirect_uris: [redirect_uri] });
  const code_verifier = randomPKCECodeVerifier();
  const pkce = { code_challenge: await calculatePKCECodeChallenge(code_verifier), code_challenge_method: "S256" };
  const query = new URLSearchParams({ response_type: "code", client_id, redirect_uri, resource, ...pkce });
  const code = (await new Person(user).approve(`${hallpass.issuer}/oauth/authorize?${query}`)).searchParams.get("code");
  const form = { grant_type: "authorization_code", client_id, code, code_verifier };
  return decodeJwt((await postForm(`${hallpass.issuer}/oauth/token`, form)).body.access_token).sid;
}

/** Returns a real id for each collection in which generated ones would get no further than 404. */
async function populate(hallpass, name) {
  const add = (noun, ...args) => hallpass.cli([noun, "add", ...args]);
  const { id, uri } = await hallpass.addResource(`https://${name}.example.com/mcp`);
  // The key and the grant have an owner of their own, whom no generated call revokes.
  const owner = await hallpass.addUser(`${name}-owner`);
  const user = await hallpass.addUser(name);
  await hallpass.register({ client_name: `${name}-application`, redirect_uris: ["http://127.0.0.1/callback"] });
  return {
    resources: id,
    users: user.id,
    groups: (await hallpass.addGroup(name, user)).id,
    applications: `${name}-application`,
    grants: await grantId(hallpass, owner, uri),
    "api-keys": (await add("api-key", name, "--user", owner.username, "--resource", uri)).id,
    clients: (await add("client", name, "--resource", uri)).client_id,
    tokens: (await hallpass.admin("POST", "/tokens")).id,
    tenants: (await hallpass.admin("POST", "/tenants", { id: name })).id,
    services: (await addService(hallpass, { name })).id,
    badges: (await issueBadge(hallpass, await addService(hallpass), { document: DOCUMENT })).id,
    "admin-tokens": (await hallpass.admin("POST", "/admin-tokens", { name })).id,
    "document-rules": (await add("document-rule", "block", `${name}.example.com`)).id,
  };
}

const useIds = (methods, rest, ids) =>
  Object.entries(ids).map(
    ([collection, id]) => `[[operations]]
include-name-regex = '^(${methods}) /admin/${collection}/\\{id\\}${rest}'
parameters = { "path.id" = "${id}" }
`,
  );

test("schemathesis provokes no 5xx and no answer outside /openapi.json", async (t) => {
  const hallpass = await Hallpass.start(t, {
    HALLPASS_SERVER__DATABASE: "memory",
    HALLPASS_REGISTRATION__METADATA_DOCUMENTS: "off",
  });
  const [kept, deleted] = [await populate(hallpass, "kept"), await populate(hallpass, "deleted")];
  const { paths } = await (await fetch(`${hallpass.issuer}/openapi.json`)).json();
  const operations = Object.entries(paths)
    .filter(([path]) => !path.match(MAY_FETCH) && path !== "/openapi.json")
    .flatMap(([path, methods]) => Object.keys(methods).map((method) => `${method.toUpperCase()} ${path}`));
  for (const name of MAY_FETCH_TOO) assert.ok(operations.includes(name), `${name} has a new name`);
  const config = join(temporaryDirectory(t), "schemathesis.toml");
  const member = await hallpass.addUser("member");
  const overrides = [
    // The first match counts.
    `[[operations]]
include-path = "/admin/groups/{id}/members/{member_id}"
parameters = { "path.id" = "${kept.groups}", "path.member_id" = "${member.id}" }
`,
    ...useIds("GET|POST|PUT|PATCH", "", kept),
    ...useIds("DELETE", "/", kept),
    ...useIds("DELETE", "$", deleted),
  ];
  writeFileSync(config, overrides.join("\n"));

  const schemathesis = new Program(t, inSuite(".venv/bin/schemathesis"), [
    ...["--config-file", config],
    ...["run", `${hallpass.issuer}/openapi.json`, "--header", `Authorization: Bearer ${hallpass.adminToken}`],
    ...["--exclude-path-regex", MAY_FETCH, ...MAY_FETCH_TOO.flatMap((name) => ["--exclude-name", name])],
    ...["--max-redirects", "0", "--checks", CHECKS],
    ...["--phases", "coverage,fuzzing", "--seed", "1", "--max-examples", "10", "--generation-database", "none"],
    ...["--workers", "1", "--no-shrink", "--suppress-health-check", "all"],
  ]);
  const report = await schemathesis.succeeds();
  const [, selected] = report.match(/Selected: (\d+)/);
  assert.equal(Number(selected), operations.length - MAY_FETCH_TOO.length);
  assert.match(report, new RegExp(`Tested: ${selected}\\b`));
  t.diagnostic(`${selected} operations, ${report.match(/\d+ generated/)}`);
});
