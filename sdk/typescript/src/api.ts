import { Members } from "./members.js";

const TIMEOUT_MS = 5000;
const MAX_ANSWER_CHARACTERS = 1024 * 1024;
const MAX_DESCRIPTION_CHARACTERS = 500;

/** Tells the operator that `activity` failed. */
export type Report = (activity: string, error: unknown) => void;

interface Call {
  method?: string;
  headers?: Record<string, string>;
  body?: string | URLSearchParams;
}

async function* piecesOf(response: Response): AsyncGenerator<string> {
  if (response.body) yield* response.body.pipeThrough(new TextDecoderStream());
}

async function textOf(response: Response): Promise<string> {
  let text = "";
  for await (const piece of piecesOf(response)) {
    text += piece;
    if (text.length > MAX_ANSWER_CHARACTERS) throw new Error("the answer is too large");
  }
  return text;
}

/** What to tell the operator about a 401. */
async function adviceOn(response: Response): Promise<string> {
  const { error, error_description: description } = await textOf(response)
    .then((text) => Members.parse(text).all)
    .catch((): Members["all"] => ({}));
  if (error !== "unsupported_subscriber") return "check the resource's client id and secret";
  const bounded = typeof description === "string" ? description.slice(0, MAX_DESCRIPTION_CHARACTERS) : "";
  const printable = bounded.replace(/[\p{C}\p{Z}]/gu, " ").trim();
  return printable.replace(/\.$/, "") || error;
}

async function inTime<T>(work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const timeout = new AbortController();
  const timer = setTimeout(() => {
    timeout.abort(new Error("Hallpass did not answer in time"));
  }, TIMEOUT_MS);
  try {
    return await work(timeout.signal);
  } finally {
    clearTimeout(timer);
  }
}

/** Calls Hallpass with the resource's credentials. */
export class Api {
  readonly #serverUrl: string;
  readonly #authorization: string;
  readonly #onUnauthorized: () => void;

  constructor(serverUrl: string, clientId: string, clientSecret: string, onUnauthorized: () => void) {
    const url = new URL(serverUrl);
    if (!/^https?:$/.test(url.protocol) || url.username || url.password) {
      throw new TypeError("The URL of Hallpass must be http or https, and hold no credentials.");
    }
    this.#serverUrl = serverUrl.replace(/\/$/, "");
    this.#authorization = `Basic ${btoa(`${encodeURIComponent(clientId)}:${encodeURIComponent(clientSecret)}`)}`;
    this.#onUnauthorized = onUnauthorized;
  }

  /** The answer's text, piece by piece. */
  async *stream(path: string, call: Call, signal: AbortSignal): AsyncGenerator<string> {
    yield* piecesOf(await this.#successful(path, call, signal));
  }

  text(path: string, call: Call = {}): Promise<string> {
    return inTime(async (signal) => textOf(await this.#successful(path, call, signal)));
  }

  async json(path: string, call: Call = {}): Promise<Members> {
    return Members.parse(await this.text(path, call));
  }

  /** The answer, whatever its status. A 401 here leaves the lease alone. */
  answer(path: string, call: Call): Promise<{ status: number; text: string }> {
    return inTime(async (signal) => {
      const response = await this.#send(path, call, signal);
      return { status: response.status, text: await textOf(response) };
    });
  }

  async #successful(path: string, call: Call, signal: AbortSignal): Promise<Response> {
    const response = await this.#send(path, call, signal);
    if (response.ok) return response;
    if (response.status === 401) {
      // Before the body is read, which may take long.
      this.#onUnauthorized();
      throw new Error(`Hallpass answered 401; ${await adviceOn(response)}`);
    }
    await response.body?.cancel();
    throw new Error(`Hallpass answered ${response.status}`);
  }

  #send(path: string, call: Call, signal: AbortSignal): Promise<Response> {
    const headers = { ...call.headers, authorization: this.#authorization };
    return fetch(this.#serverUrl + path, { ...call, headers, redirect: "manual", signal });
  }
}
