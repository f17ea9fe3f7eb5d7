// Calls to a stdio server, through the guard and through supergateway.
// supergateway listens on every interface, so this file runs itself in a network namespace that has only loopback.

import { execFile } from "node:child_process";
import { join } from "node:path";
import { promisify } from "node:util";
import { openSession } from "../load/session.js";
import { inTurns } from "../load/wrk.js";
import { rateTable } from "../report/table.js";
import { Hallpass, tokenRequest } from "../servers/hallpass.js";
import { startSupergateway } from "../servers/peers.js";
import { LOAD_CORE, stopAll } from "../servers/process.js";

/** It shares the load's core, so that a gateway has the other to itself. */
const ECHO = ["taskset", "-c", LOAD_CORE, process.execPath, join(import.meta.dirname, "../peers/echo.js")];
const GOAL = 5;

export async function stdio() {
  const withLoopback = ["sh", "-c", 'PATH=$PATH:/usr/sbin ip link set lo up && exec "$@"', "sh"];
  const self = [process.execPath, ...process.execArgv, import.meta.filename];
  const { stdout } = await promisify(execFile)("unshare", ["--map-root-user", "--net", ...withLoopback, ...self]);
  return { text: stdout.trimEnd() };
}

async function compare() {
  const hallpass = await (await Hallpass.create()).start();
  await hallpass.makeOneOfEach();
  const [guard, peer] = [await hallpass.startGuard(ECHO), await startSupergateway(ECHO)];
  const { access_token } = await hallpass.send(tokenRequest(hallpass.machine));
  const sessions = [await openSession(guard, { authorization: `Bearer ${access_token}` }), await openSession(peer)];
  const results = await inTurns(sessions);
  const share = (ratio) => `${(100 / ratio).toFixed(1)}%`;
  const cost = `A call costs the guard ${share(results[1].ratio.middle)} of the CPU that it costs supergateway.`;
  return `${rateTable({ "stdio call": results }, "Hallpass ÷ this")}\n\n${cost} The goal is under ${share(GOAL)}.`;
}

if (process.argv[1] === import.meta.filename) {
  console.log(await compare());
  await stopAll();
}
