// From a revoking request to its delivery and to its receipt, on one node and on two.

import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { table } from "../report/table.js";
import { startCluster, withPostgres } from "../servers/cluster.js";
import { ADMIN_TOKEN, Hallpass } from "../servers/hallpass.js";
import { built, stopAll } from "../servers/process.js";

/** What is timed, the subscribers, and the revocations. */
const CASES = [
  ["delivery", 1000, 300],
  ["delivery", 10_000, 100],
  ["receipt", 1, 300],
  ["receipt", 100, 300],
  ["receipt", 1000, 100],
];

export function revocation() {
  return withPostgres(async (postgres) => {
    const installations = {
      "one, SQLite": async () => [await (await Hallpass.create()).start()],
      "two, PostgreSQL": async () => startCluster(await postgres.createDatabase()),
    };
    const rows = [];
    for (const [name, start] of Object.entries(installations)) {
      for (const terms of CASES) rows.push([name, ...(await time(await start(), terms))]);
    }
    return {
      text: table(["nodes", "until", "subscribers", "samples", "p50 ms", "p99 ms", "max ms", "MB of a node"], rows),
    };
  });
}

async function time(nodes, [until, subscribers, revocations]) {
  const args = [until, subscribers, revocations, ...nodes.map((node) => node.origin)];
  const { stdout } = await promisify(execFile)(built("bench-subscribers"), args, {
    env: { HALLPASS_ADMIN_TOKEN: ADMIN_TOKEN },
  });
  const { samples, p50, p99, max } = JSON.parse(stdout);
  const { peakMegabytes } = nodes[0].memory();
  await stopAll();
  return [until, subscribers, samples, p50, p99, max, peakMegabytes];
}
