import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer, type IncomingMessage, type RequestListener, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { text } from "node:stream/consumers";
import type { TestContext } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { Refusal, Verifier, type VerifierOptions } from "../src/index.js";

type Json = Record<string, unknown>;

export interface VectorFile {
  issuer: string;
  now: number;
  resource: Json & { uri: string };
  jwks: { keys: Json[] };
}

export function readVectors(file: string): unknown {
  return JSON.parse(readFileSync(new URL(`../../../tests/vectors/${file}`, import.meta.url), "utf8"));
}

export const vectors = readVectors("verifier.json") as VectorFile & {
  cases: {
    name: string;
    token: string;
    denylist: Json[];
    delegated_only?: boolean;
    tenants?: string[];
    verdict: string;
  }[];
};

export function tokenNamed(name: string): string {
  const found = vectors.cases.find((vector) => vector.name === name);
  assert.ok(found, `no vector is named ${name}`);
  return found.token;
}

export const userToken = tokenNamed("ES256");
export const apiKey = (label: string | number) => `hp_key_${String(label).padEnd(43, "_")}`;

export async function until(condition: () => boolean): Promise<void> {
  const deadline = performance.now() + 10_000;
  while (!condition()) {
    assert.ok(performance.now() < deadline, `timed out waiting for ${condition.toString()}`);
    await sleep(2);
  }
}

export async function verdict(verifier: Verifier, credential: string): Promise<string> {
  try {
    await verifier.verify(credential);
    return "accepted";
  } catch (error) {
    if (error instanceof Refusal) return error.reason;
    throw error;
  }
}

export async function listen(listener: RequestListener): Promise<{ url: string; close: () => void }> {
  const server = createServer(listener).listen(0, "127.0.0.1");
  await once(server, "listening");
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    close: () => {
      server.close().closeAllConnections();
    },
  };
}

/** Plays Hallpass on loopback, and is the verifier's clock. */
export class StandIn {
  url = "";
  now = vectors.now;
  seq = 10;
  denylist: Json[] = [];
  resource = { ...vectors.resource };
  jwks = vectors.jwks;
  /** Whether a new stream gets a snapshot and `ready` without the test sending them. */
  greets = true;
  readonly apiKeys = new Map<string, Json>();
  /** Statuses to answer with instead, by path. */
  readonly failures = new Map<string, number>();
  failureBody = "{}";
  tokenAnswer: [status: number, body: Json] = [500, {}];
  /** Answers wait for these, by path. */
  readonly #holds = new Map<string, Promise<void>>();
  readonly calls: { method: string; path: string; body: string; lastEventId: unknown }[] = [];
  readonly warnings: string[] = [];
  readonly #verifiers: Verifier[] = [];
  #stream: ServerResponse | undefined;

  static async start(t: TestContext): Promise<StandIn> {
    const standIn = new StandIn();
    const { url, close } = await listen((request, response) => void standIn.#answer(request, response));
    standIn.url = url;
    t.after(async () => {
      await Promise.all(standIn.#verifiers.map((verifier) => verifier.close()));
      close();
    });
    return standIn;
  }

  verifier(options: Partial<VerifierOptions> = {}): Verifier {
    const verifier = new Verifier({
      issuer: vectors.issuer,
      serverUrl: this.url,
      clientId: "resource",
      clientSecret: "s3cret",
      clock: () => this.now,
      warn: (message) => this.warnings.push(message),
      ...options,
    });
    this.#verifiers.push(verifier);
    return verifier;
  }

  async readyVerifier(options: Partial<VerifierOptions> = {}): Promise<Verifier> {
    const verifier = this.verifier(options);
    await verifier.ready(10);
    return verifier;
  }

  callsTo(path: string) {
    return this.calls.filter((call) => call.path === path);
  }

  get acks() {
    return this.callsTo("/revocations/ack").map(({ body }) => JSON.parse(body) as Json);
  }

  /** Holds back the answers at `path` until the returned function is called. */
  hold(path: string): () => void {
    let release: () => void;
    this.#holds.set(path, new Promise((resolve) => (release = resolve)));
    return () => {
      release();
    };
  }

  addApiKey(label: string, members: Json = {}): string {
    const owner = { sub: "user-1", stamp: 3, tenant: "default", tenant_stamp: 0, scope: "mcp" };
    const validity = { iss: vectors.issuer, aud: vectors.resource.uri, iat: this.now, exp: this.now + 86_400 };
    this.apiKeys.set(apiKey(label), { active: true, key_id: label, ...owner, ...validity, ...members });
    return apiKey(label);
  }

  send(event: string, data: Json): void {
    const id = typeof data.seq === "number" ? `id: ${data.seq}\n` : "";
    this.#stream?.write(`event: ${event}\n${id}data: ${JSON.stringify(data)}\n\n`);
  }

  sendReady(): void {
    this.send("ready", { seq: this.seq, resource: this.resource });
  }

  /** Returns once the verifier has acknowledged the entry, as a receipt does. */
  async revoke(entry: Json): Promise<void> {
    const seq = ++this.seq;
    this.denylist.push({ seq, ...entry });
    this.send("revoked", { seq, ...entry });
    await until(() => this.acks.at(-1)?.seq === seq);
  }

  /** Ends the stream, and waits for the next. */
  async reconnect(): Promise<void> {
    const ended = this.#stream;
    ended?.end();
    await until(() => this.#stream !== ended);
  }

  async #answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { method = "", url: path = "", headers } = request;
    const body = await text(request);
    this.calls.push({ method, path, body, lastEventId: headers["last-event-id"] });
    const failure = headers.authorization === `Basic ${btoa("resource:s3cret")}` ? this.failures.get(path) : 401;
    const answer = JSON.stringify(this.#jsonAt(path, body));
    await this.#holds.get(path);
    if (failure) response.writeHead(failure).end(this.failureBody);
    else if (method === "DELETE") response.writeHead(204).end();
    else if (path === "/revocations/stream") this.#openStream(response);
    else if (path === "/oauth/token") response.writeHead(this.tokenAnswer[0]).end(JSON.stringify(this.tokenAnswer[1]));
    else response.end(answer);
  }

  #jsonAt(path: string, body: string): Json {
    if (path === "/oauth/jwks") return this.jwks;
    if (path === "/revocations/ack") return { seq: this.seq, lease: 60 };
    return this.apiKeys.get(new URLSearchParams(body).get("token") ?? "") ?? { active: false };
  }

  #openStream(response: ServerResponse): void {
    this.#stream = response.writeHead(200, { "content-type": "text/event-stream" });
    response.flushHeaders();
    if (!this.greets) return;
    this.send("snapshot", { entries: this.denylist.slice(0, 1) });
    this.send("snapshot", { entries: this.denylist.slice(1) });
    this.sendReady();
  }
}
