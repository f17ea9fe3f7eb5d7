// A server on one core, and what the kernel says that it has used.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, mkdirSync, mkdtempSync, openSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { until } from "../../tests/interop/support/processes.js";

/** `benches/run` keeps this program, and the load that it starts, on the other core. */
export const [SERVER_CORE, LOAD_CORE] = ["0", "1"];
export const OUTPUT = join(process.env.BENCH_TARGET_DIR, "bench");
export const built = (program) =>
  (program === "hallpass" && process.env.HALLPASS_BIN) || join(process.env.BENCH_TARGET_DIR, "dist", program);
/** The unit of /proc's CPU times, on every Linux. */
const TICKS_PER_SECOND = 100;

// Not in /tmp, which may be memory.
mkdirSync(OUTPUT, { recursive: true });
export const SCRATCH = mkdtempSync(join(OUTPUT, "scratch-"));
export const newDirectory = () => mkdtempSync(join(SCRATCH, "server-"));

const running = new Set();
process.on("SIGINT", () => process.exit(130));
process.on("exit", () => {
  for (const server of running) process.kill(server.pid, "SIGKILL");
  rmSync(SCRATCH, { recursive: true, force: true, maxRetries: 5 });
});

export const stopAll = () => Promise.all([...running].map((server) => server.stop()));

export class Server {
  warmUpSeconds = 3;
  #command;
  #child;

  constructor(name, port, { command, readyPath, env = {}, cwd = newDirectory(), core = SERVER_CORE }) {
    Object.assign(this, { name, port, cwd, origin: `http://127.0.0.1:${port}` });
    this.#command = { args: ["-c", core, ...command.map(String)], readyPath, env: { PATH: process.env.PATH, ...env } };
  }

  get pid() {
    return this.#child.pid;
  }

  /** Returns once it is ready, and notes in `startMillis` how long that took. Its output goes to a file. */
  async start() {
    const { args, readyPath, env } = this.#command;
    const [log, began] = [join(this.cwd, "log"), performance.now()];
    const output = openSync(log, "w");
    // supergateway ends when its input does.
    this.#child = spawn("taskset", args, { cwd: this.cwd, env, stdio: ["pipe", output, output] });
    closeSync(output);
    running.add(this);
    this.#child.on("exit", () => running.delete(this));
    const isReady = async () => {
      if (!running.has(this)) assert.fail(`${this.name} ended:\n${readFileSync(log, "utf8")}`);
      const answer = await fetch(this.origin + readyPath).catch(() => undefined);
      await answer?.arrayBuffer();
      return answer?.ok;
    };
    await until(`${this.name} to be ready`, isReady, { everyMs: 2 });
    this.startMillis = performance.now() - began;
    return this;
  }

  async stop() {
    this.#child.kill("SIGTERM");
    await once(this.#child, "exit");
  }

  /** User and system time of all its threads. */
  cpuSeconds() {
    const fields = readFileSync(`/proc/${this.pid}/stat`, "utf8").split(") ").at(-1).split(" ");
    return (Number(fields[11]) + Number(fields[12])) / TICKS_PER_SECOND;
  }

  /** Resident memory, with the pages of the program itself: now, and at its highest. */
  memory() {
    const status = readFileSync(`/proc/${this.pid}/status`, "utf8");
    const megabytes = (field) => (status.match(`${field}:\\s*(\\d+)`)[1] * 1024) / 1e6;
    return { megabytes: megabytes("VmRSS"), peakMegabytes: megabytes("VmHWM") };
  }

  /** Sends one request of a load, and returns the answer's JSON. */
  async send({ method = "POST", path, type, authorization, body }) {
    const headers = { ...(type && { "content-type": type }), ...(authorization && { authorization }) };
    const answer = await fetch(this.origin + path, { method, headers, body });
    const text = await answer.text();
    assert.ok(answer.ok, `${this.name} answered ${path} with ${answer.status}: ${text}`);
    return JSON.parse(text);
  }
}

/** `count` results of `make(index)`, a few at a time. */
export async function several(count, make) {
  const results = [];
  let next = 0;
  const work = async () => {
    for (let index; (index = next++) < count;) results[index] = await make(index);
  };
  await Promise.all(Array.from({ length: 32 }, work));
  return results;
}
