import { globSync, readFileSync } from "node:fs";
import { request } from "node:http";
import { dirname, join } from "node:path";
import { pipeline } from "node:stream";
import { serveHttp } from "./loopback.js";
import { inSuite } from "./paths.js";
import { Program, temporaryDirectory } from "./processes.js";
import { bearer } from "./requests.js";

export const CONFORMANCE = inSuite("node_modules/.bin/conformance");

/** The checks that a run left in `folder`, each with its `scenario`. */
export function checksIn(folder) {
  return globSync("**/checks.json", { cwd: folder }).flatMap((file) => {
    const scenario = dirname(file).replace(/-\d{4}-\d\d-\d\dT.*/, "");
    return JSON.parse(readFileSync(join(folder, file), "utf8")).map((check) => ({ scenario, ...check }));
  });
}

/** Runs the server scenarios of one revision, and returns their checks. */
export async function serverChecks(t, url, revision) {
  const results = temporaryDirectory(t);
  const args = [CONFORMANCE, "server", "--url", url, "--requirements", revision, "--timeout", "10000", "-o", results];
  await new Program(t, process.execPath, args).status();
  return checksIn(results);
}

/** The suite cannot send a token, so this adds one. A `Host` that the suite has made up is passed on. */
export async function withCredential(t, url, credential) {
  const { host, pathname } = new URL(url);
  const origin = await serveHttp(t, (incoming, response) => {
    const headers = { ...incoming.headers, ...bearer(credential) };
    if (origin === `http://${headers.host}`) headers.host = host;
    const outgoing = request(url, { method: incoming.method, headers, agent: false }, (answer) => {
      response.writeHead(answer.statusCode, answer.headers).flushHeaders();
      pipeline(answer, response, () => {});
    });
    outgoing.on("error", () => response.destroy());
    response.on("close", () => outgoing.destroy());
    incoming.pipe(outgoing);
  });
  return origin + pathname;
}
