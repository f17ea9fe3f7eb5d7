import assert from "node:assert/strict";
import { test, type TestContext } from "node:test";
import { requireBearerAuth } from "@modelcontextprotocol/express";
import { requireBearerAuth as requireBearerAuthV1 } from "@modelcontextprotocol/sdk/server/auth/middleware/bearerAuth.js";
import express from "express";
import { McpAuth as McpAuthV1 } from "../src/mcp-v1.js";
import { McpAuth } from "../src/mcp.js";
import { listen, StandIn, tokenNamed, userToken, vectors } from "./stand-in.js";

const METADATA = "/.well-known/oauth-protected-resource";
const CHALLENGE = `resource_metadata="https://mcp.example.com${METADATA}/mcp", scope="mcp"`;
const bearer = (token: string) => ({ authorization: `Bearer ${token}` });

for (const [generation, Auth, sdkMiddleware] of [
  ["2.x", McpAuth, requireBearerAuth],
  ["1.x", McpAuthV1, requireBearerAuthV1],
] as const) {
  const serve = async (t: TestContext) => {
    // The SDK compares exp with its own reading of the time.
    t.mock.method(Date, "now", () => vectors.now * 1000);
    const hallpass = await StandIn.start(t);
    const verifier = await hallpass.readyVerifier();
    const auth = new Auth(verifier, { requiredScopes: ["mcp"] });
    const hook = sdkMiddleware({ verifier: auth });
    const app = express().use(auth.metadata);
    app.get("/mcp", auth.gate, hook, (request, response) => response.send(request.auth?.extra?.subject));
    app.get("/groups", auth.gate, hook, (request, response) => response.json(request.auth?.extra?.groups));
    app.get("/stream", auth.gate, hook, (_, response) => response.write("open"));
    app.get("/hook-alone", hook, (_, response) => response.end());
    const { url, close } = await listen(app);
    t.after(close);
    const get = (path: string, headers: Record<string, string> = {}) => fetch(url + path, { headers });
    return { hallpass, verifier, get };
  };

  test(`SDK ${generation}: tokens and API keys reach the handler`, async (t) => {
    const { hallpass, get } = await serve(t);
    const key = hallpass.addApiKey("key-1");
    for (const headers of [bearer(userToken), bearer(key), { "x-api-key": key }]) {
      assert.equal(await (await get("/mcp", headers)).text(), "user-1");
    }
  });

  test(`SDK ${generation}: groups reach the handler`, async (t) => {
    const { get } = await serve(t);
    assert.deepEqual(await (await get("/groups", bearer(tokenNamed("groups")))).json(), ["ops", "acme/on%20call%2Fweb"]);
    assert.deepEqual(await (await get("/groups", bearer(userToken))).json(), []);
  });

  test(`SDK ${generation}: a refusal carries the challenge`, async (t) => {
    const { hallpass, get } = await serve(t);
    const refusal = async (headers: Record<string, string>) => {
      const response = await get("/mcp", headers);
      return [response.status, response.headers.get("www-authenticate")];
    };
    const invalid = [401, `Bearer error="invalid_token", ${CHALLENGE}`];
    assert.deepEqual(await refusal({}), [401, `Bearer ${CHALLENGE}`]);
    assert.deepEqual(await refusal(bearer("garbage")), invalid);
    assert.deepEqual(await refusal({ "x-api-key": userToken }), invalid);
    assert.deepEqual(await refusal(bearer(tokenNamed("empty scope"))), [
      403,
      `Bearer error="insufficient_scope", ${CHALLENGE}`,
    ]);
    await hallpass.revoke({ kind: "token", id: "token-1" });
    assert.deepEqual(await refusal(bearer(userToken)), invalid);
  });

  test(`SDK ${generation}: no lease is 503, whatever the credential`, async (t) => {
    const { verifier, get } = await serve(t);
    await verifier.close();
    for (const headers of [{}, bearer(userToken), bearer("garbage")]) {
      const { status, headers: answered } = await get("/mcp", headers);
      assert.deepEqual([status, answered.get("retry-after"), answered.get("www-authenticate")], [503, "1", null]);
    }
  });

  test(`SDK ${generation}: the hook without the gate verifies, and never calls an outage 401`, async (t) => {
    const { verifier, get } = await serve(t);
    assert.equal((await get("/hook-alone", bearer(userToken))).status, 200);
    assert.equal((await get("/hook-alone", bearer("garbage"))).status, 401);
    await verifier.close();
    assert.equal((await get("/hook-alone", bearer(userToken))).status, 500);
  });

  test(`SDK ${generation}: a revocation cuts an open response`, async (t) => {
    const { hallpass, get } = await serve(t);
    const response = await get("/stream", bearer(userToken));
    assert.equal(response.status, 200);
    const cut = assert.rejects(response.text(), /terminated/);
    await hallpass.revoke({ kind: "user", id: "user-1", stamp: 4 });
    await cut;
  });

  test(`SDK ${generation}: the metadata is at the root and path forms`, async (t) => {
    const { get } = await serve(t);
    for (const path of [METADATA, `${METADATA}/mcp`]) {
      assert.deepEqual(await (await get(path)).json(), {
        resource: vectors.resource.uri,
        resource_name: "Files",
        authorization_servers: [vectors.issuer],
        scopes_supported: ["mcp", "mcp:full"],
        bearer_methods_supported: ["header"],
        dpop_signing_alg_values_supported: ["RS256", "PS256", "ES256", "EdDSA", "Ed25519"],
        dpop_bound_access_tokens_required: false,
      });
    }
    assert.equal((await get(`${METADATA}/other`)).status, 404);
  });
}
