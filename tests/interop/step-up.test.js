import assert from "node:assert/strict";
import { test } from "node:test";
import { decodeJwt } from "jose";
import { PYTHON_SDK, TYPESCRIPT_V1, TYPESCRIPT_V2 } from "./support/agents.js";
import { Hallpass } from "./support/hallpass.js";
import { Person, tickedScopes } from "./support/person.js";
import { until } from "./support/processes.js";
import { bearer, postMcp } from "./support/requests.js";
import { CLIENT_METADATA } from "./support/typescript-agent.js";

// SDK 1.x answers the 403 with a refresh if it can, and a refresh never widens a grant (RFC 6749 §6).
const WITHOUT_REFRESH = { clientMetadata: { ...CLIENT_METADATA, grant_types: ["authorization_code"] } };

for (const [sdk, identity] of [[TYPESCRIPT_V1, WITHOUT_REFRESH], [TYPESCRIPT_V2], [PYTHON_SDK]]) {
  test(`${sdk.name} obtains the further scope that a tool needs`, async (t) => {
    const hallpass = await Hallpass.start(t);
    const alice = await hallpass.addUser("alice");
    const resource = await sdk.guard(t, hallpass);
    const person = new Person(alice);
    const agent = sdk.agent(t, resource, person, identity);
    assert.equal(await agent.call("whoami"), alice.id);
    const { access_token } = await agent.tokens();
    assert.doesNotMatch(decodeJwt(access_token).scope, /mcp:full/);

    await hallpass.cli(["resource", "set", resource.id, 'tool_scopes={"erase": "mcp:full"}']);
    const { challenge } = await until("the guard to hear of the rule", async () => {
      const answer = await postMcp(resource.uri, bearer(access_token), {
        method: "tools/call",
        params: { name: "erase" },
      });
      return answer.status === 403 && answer;
    });
    assert.match(challenge, /error="insufficient_scope"/);
    assert.equal(await agent.call("whoami"), alice.id);
    assert.equal(person.consents.length, 1);

    const scopes = (await agent.call("erase")).split(" ");
    assert.ok(scopes.includes("mcp") && scopes.includes("mcp:full"), `the tool saw ${scopes}`);
    assert.deepEqual(
      person.consents.map((page) => tickedScopes(page).includes("mcp:full")),
      [false, true],
    );
  });
}
