import { join } from "node:path";
import { freePort } from "./loopback.js";
import { inSuite, PYTHON, RELEASED, RUST_EXAMPLE } from "./paths.js";
import { Program } from "./processes.js";

// `run` has installed the first two verifiers from their archives.
const EXAMPLES = {
  TypeScript: { command: process.execPath, args: ["--import", "tsx", "server.ts"], cwd: inSuite(".build/typescript") },
  Python: { command: PYTHON, args: [inSuite("../../examples/python/server.py")] },
  Rust: { command: RUST_EXAMPLE, args: [] },
};

export const RELEASED_EXAMPLES = {
  TypeScript: { ...EXAMPLES.TypeScript, cwd: inSuite(".build/released/typescript") },
  Python: {
    command: PYTHON,
    args: [join(RELEASED, "source/examples/python/server.py")],
    env: { PYTHONPATH: inSuite(".build/released/python") },
  },
  Rust: { command: join(RELEASED, "examples/mcp_server"), args: [] },
};

export const LANGUAGES = Object.keys(EXAMPLES);
export const WHOAMI = { method: "tools/call", params: { name: "whoami", arguments: {} } };

/** Adds a resource, and runs a verifier's example server for it. */
export async function startExample(t, hallpass, language, examples = EXAMPLES) {
  const port = await freePort();
  const resource = await hallpass.addResource(`http://127.0.0.1:${port}/mcp`);
  const { command, args, cwd, env: ownEnv } = examples[language];
  const env = {
    ...ownEnv,
    HALLPASS_ISSUER: hallpass.issuer,
    HALLPASS_CLIENT_ID: resource.client_id,
    HALLPASS_CLIENT_SECRET: resource.client_secret,
    PORT: port,
  };
  const example = new Program(t, command, args, { cwd, env });
  await example.answersAt(`http://127.0.0.1:${port}/.well-known/oauth-protected-resource/mcp`);
  return { resource, example };
}
