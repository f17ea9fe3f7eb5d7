import { setTimeout as sleep } from "node:timers/promises";
import { createParser, type EventSourceMessage } from "eventsource-parser";
import type { Api, Report } from "./api.js";
import type { Clock } from "./clock.js";
import { Denylist } from "./denylist.js";
import type { Lease } from "./lease.js";
import { Members } from "./members.js";
import { Resource } from "./resource.js";

/** A resource with its rules may take 2 MB. */
const MAX_EVENT_CHARACTERS = 4 * 1024 * 1024;
const MAX_SILENCE_SECONDS = 15;
const FIRST_BACKOFF_SECONDS = 0.1;
const MAX_BACKOFF_SECONDS = 2;

interface FeedOptions {
  api: Api;
  lease: Lease;
  issuer: string;
  steady: Clock;
  report: Report;
  onConnect: () => void;
  /** Runs at every `resource` event, even one that changes nothing. */
  onResource: () => void;
  /** Runs before the change is acknowledged, so that a receipt covers open streams too. */
  onChange: (startedOver: boolean) => void;
}

/** Follows the revocation stream, and keeps the denylist and the resource's description. */
export class Feed {
  denylist = new Denylist();
  resource: Resource | undefined;
  readonly #options: FeedOptions;
  #position: number | undefined;
  #snapshot: Denylist | undefined;
  #connection: AbortController | undefined;
  #heardAt = 0;

  constructor(options: FeedOptions) {
    this.#options = options;
  }

  async follow(stop: AbortSignal): Promise<void> {
    const { steady, report } = this.#options;
    const stopped = () => stop.aborted;
    stop.addEventListener("abort", () => this.#connection?.abort());
    let backoff = FIRST_BACKOFF_SECONDS;
    while (!stopped()) {
      const connectedAt = steady();
      try {
        await this.#readStream();
      } catch (error) {
        if (!stopped()) report("following the feed", error);
      }
      if (steady() - connectedAt > MAX_BACKOFF_SECONDS) backoff = FIRST_BACKOFF_SECONDS;
      await sleep(backoff * 500 * (1 + Math.random()), undefined, { signal: stop }).catch(() => undefined);
      backoff = Math.min(backoff * 2, MAX_BACKOFF_SECONDS);
    }
  }

  dropIfSilent(): void {
    if (this.#options.steady() - this.#heardAt < MAX_SILENCE_SECONDS) return;
    this.#connection?.abort(new Error(`nothing came for ${MAX_SILENCE_SECONDS} s`));
  }

  async #readStream(): Promise<void> {
    const { api, steady, onConnect } = this.#options;
    const parser = createParser({
      maxBufferSize: MAX_EVENT_CHARACTERS,
      onEvent: (event) => {
        this.#apply(event);
      },
      onError: (error) => {
        if (error.type === "max-buffer-size-exceeded") throw error;
      },
    });
    const headers: Record<string, string> = { accept: "text/event-stream" };
    if (this.#position !== undefined) headers["last-event-id"] = String(this.#position);
    this.#connection = new AbortController();
    this.#heardAt = steady();
    let connected = false;
    try {
      for await (const text of api.stream("/revocations/stream", { headers }, this.#connection.signal)) {
        if (!connected) onConnect();
        connected = true;
        this.#heardAt = steady();
        parser.feed(text);
      }
    } finally {
      this.#connection.abort();
      this.#snapshot = undefined;
    }
  }

  #apply({ event, data }: EventSourceMessage): void {
    switch (event) {
      case "snapshot":
        this.#snapshot ??= new Denylist();
        for (const entry of Members.parse(data).objects("entries")) this.#snapshot.add(entry);
        break;
      case "ready":
        this.#applyReady(Members.parse(data));
        break;
      case "revoked":
        this.#applyEntry(Members.parse(data));
        break;
      case "heartbeat":
        if (this.#isWhole) this.#advance(Members.parse(data).integer("seq"), false);
        break;
      case "resource":
        this.resource = this.#readResource(Members.parse(data));
        this.#options.onResource();
        this.#options.onChange(false);
        break;
      default:
    }
  }

  /** The position may move only while the denylist holds everything before it. */
  get #isWhole(): boolean {
    return this.#position !== undefined && !this.#snapshot;
  }

  #applyReady(ready: Members): void {
    const snapshot = this.#snapshot;
    if (!snapshot && !this.#isWhole) throw new Error("ready came without a snapshot");
    const seq = ready.integer("seq");
    this.resource = this.#readResource(ready.object("resource"));
    this.denylist = snapshot ?? this.denylist;
    this.#snapshot = undefined;
    this.#options.onChange(snapshot !== undefined);
    this.#advance(seq, true);
  }

  #applyEntry(entry: Members): void {
    if (!this.#isWhole) throw new Error("an entry came before the snapshot was complete");
    this.denylist.add(entry);
    this.#options.onChange(false);
    this.#advance(entry.integer("seq"), true);
  }

  #advance(seq: number, acknowledge: boolean): void {
    this.#position = seq;
    this.#options.lease.advance(seq, acknowledge);
  }

  #readResource(description: Members): Resource {
    const resource = new Resource(description);
    // Serving on would answer every token with 401, for a fault in the settings.
    if (resource.issuer !== this.#options.issuer) {
      throw new Error(`the server's issuer is ${resource.issuer}, not ${this.#options.issuer}`);
    }
    return resource;
  }
}
