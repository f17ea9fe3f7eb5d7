// Puts load on servers in turns, and says how much each did for a second of its CPU.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { mkdtempSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { SCRATCH } from "../servers/process.js";

export const CONNECTIONS = 64;
const USUAL_ROUNDS = { count: 3, seconds: 5 };
const SCRIPT = join(import.meta.dirname, "requests.lua");

export const form = (path, fields) => ({
  path,
  type: "application/x-www-form-urlencoded",
  body: new URLSearchParams(fields).toString(),
});

export const median = (items, of = (item) => item) => items.toSorted((a, b) => of(a) - of(b))[items.length >> 1];

const line = ({ method = "POST", path, type = "", authorization = "", body = "" }) =>
  `${[method, path, type, authorization, body].join("\t")}\n`;

/** One run of wrk, whose `script` prints a RESULT line. */
export async function measure(server, seconds, { script, args, connections = CONNECTIONS }) {
  const options = ["-t1", `-c${connections}`, `-d${seconds}s`, "--timeout", "10s", "-s", script, server.origin];
  const cpuBefore = server.cpuSeconds();
  const { stdout } = await promisify(execFile)("wrk", [...options, "--", ...args]);
  const cpu = server.cpuSeconds() - cpuBefore;
  const [answers, micros, p50, p99, failed, example] = stdout.match(/^RESULT\t(.*)$/m)[1].split("\t");
  assert.ok(answers > 0 && failed === "0", `${server.name}: ${failed} of ${answers} requests failed. ${example}`);
  const [perCpuSecond, perSecond] = [answers / cpu, answers / (micros / 1e6)];
  return { answers: Number(answers), perCpuSecond, perSecond, p50: p50 / 1000, p99: p99 / 1000, ...server.memory() };
}

/** One kind of request to one server. */
export class Load {
  #file = join(mkdtempSync(join(SCRATCH, "load-")), "requests");
  #terms;

  /** `requests()` is asked before each run, and its requests are sent in a circle. Each answer must hold `expected`. */
  constructor(server, expected, requests) {
    this.server = server;
    this.#terms = [expected];
    this.prepare = async () => writeFileSync(this.#file, (await requests()).map(line).join(""));
  }

  /** Each answer's refresh token makes a later request. `newGrants(n)` replaces those under way at a run's end. */
  static ofRefreshes(server, grants, newGrants) {
    const load = new Load(server, '"refresh_token":"');
    load.#terms.push("rotate");
    writeFileSync(load.#file, "");
    load.prepare = async () => {
      const kept = server.forgetsGrants ? "" : readFileSync(load.#file, "utf8");
      const added = await newGrants(grants - (kept.split("\n").length - 1));
      writeFileSync(load.#file, kept + added.map(line).join(""));
    };
    return load;
  }

  async run(seconds) {
    await this.prepare();
    return measure(this.server, seconds, { script: SCRIPT, args: [this.#file, ...this.#terms] });
  }
}

/**
 * Warms each load up, runs them in turns, and returns each one's middle round.
 * `ratio` is the first load's rate to this one's, taken within each round, since the machine's speed drifts.
 */
export async function inTurns(loads, { count, seconds } = USUAL_ROUNDS) {
  const rounds = loads.map(() => []);
  for (const load of loads) await load.run(load.server.warmUpSeconds);
  for (let round = 0; round < count; round++) {
    for (const [index, load] of loads.entries()) rounds[index].push(await load.run(seconds));
  }
  return rounds.map((own, index) => {
    const rates = own.map((round) => round.perCpuSecond);
    const middle = median(own, (round) => round.perCpuSecond);
    const ratios = rates.map((rate, round) => rounds[0][round].perCpuSecond / rate);
    const ratio = { middle: median(ratios), lowest: Math.min(...ratios), highest: Math.max(...ratios) };
    return { name: loads[index].server.name, ...middle, ratio };
  });
}
