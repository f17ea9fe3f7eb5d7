import { createHash } from "node:crypto";
import type { Api, Report } from "./api.js";
import { apiKeyCaller, type Caller } from "./caller.js";
import type { Clock } from "./clock.js";
import type { Members } from "./members.js";
import { Refusal } from "./refusal.js";

export const API_KEY_PREFIX = "hp_key_";
const API_KEY = /^hp_key_[\w-]{43}$/;
const ANSWER_SECONDS = 60;
const MAX_CACHED_KEYS = 10_000;
const MAX_CALLS_UNDER_WAY = 256;
const UNPROVEN_CALLS_PER_SECOND = 20;
const MAX_ATTEMPTS = 3;

/** Without a caller, the key is wrong. */
interface Answer {
  caller: Caller | undefined;
  era: number;
}

const wrongKey = () => new Refusal("invalid", "The API key is not valid.");

/** Answers are renewed while they are in use, so the oldest one is the one to drop. */
function remember<T>(cache: Map<string, T>, digest: string, answer: T): void {
  cache.delete(digest);
  cache.set(digest, answer);
  const [oldest] = cache.keys();
  if (cache.size > MAX_CACHED_KEYS && oldest !== undefined) cache.delete(oldest);
}

/** Asks Hallpass about API keys, sparingly. */
export class ApiKeys {
  readonly #api: Api;
  readonly #clock: Clock;
  readonly #steady: Clock;
  readonly #report: Report;
  /** A stale answer stays, as proof that the key was once good. */
  readonly #good = new Map<string, { caller: Caller; askedAt: number }>();
  readonly #wrongAskedAt = new Map<string, number>();
  readonly #underWay = new Map<string, Promise<Answer>>();
  #unprovenCallTimes: number[] = [];
  #distrustedUpTo = -Infinity;
  /** Rises to void the answers that are under way. */
  #era = 0;

  constructor(api: Api, clock: Clock, steady: Clock, report: Report) {
    this.#api = api;
    this.#clock = clock;
    this.#steady = steady;
    this.#report = report;
  }

  async read(key: string): Promise<Caller> {
    if (!API_KEY.test(key)) throw wrongKey();
    const digest = createHash("sha256").update(key).digest("base64");
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const { caller, era } = await this.#answerAbout(key, digest);
      if (era !== this.#era) continue;
      if (!caller) throw wrongKey();
      return caller;
    }
    throw new Refusal("unavailable", "Access changed while the API key was checked. Try again shortly.");
  }

  /** After a gap in the feed or a `resource` event, every key is asked about again, even one that is being checked. */
  distrustAnswers(): void {
    this.#distrustedUpTo = this.#steady();
    this.#era += 1;
  }

  #answerAbout(key: string, digest: string): Answer | Promise<Answer> {
    const good = this.#good.get(digest);
    if (good && this.#isFresh(good.askedAt)) return { caller: good.caller, era: this.#era };
    if (this.#isFresh(this.#wrongAskedAt.get(digest) ?? -Infinity)) throw wrongKey();

    let call = this.#underWay.get(digest);
    if (!call) {
      if (this.#underWay.size >= MAX_CALLS_UNDER_WAY)
        throw new Refusal("unavailable", "Too many API keys are being checked.");
      if (!good) this.#countUnprovenCall();
      call = this.#introspect(key, digest).finally(() => this.#underWay.delete(digest));
      this.#underWay.set(digest, call);
    }
    return call;
  }

  #isFresh(askedAt: number): boolean {
    return askedAt > Math.max(this.#distrustedUpTo, this.#steady() - ANSWER_SECONDS);
  }

  #countUnprovenCall(): void {
    const now = this.#steady();
    this.#unprovenCallTimes = this.#unprovenCallTimes.filter((time) => now - time < 1);
    if (this.#unprovenCallTimes.length >= UNPROVEN_CALLS_PER_SECOND) {
      throw new Refusal("rate_limited", "Too many unknown API keys. Try again shortly.");
    }
    this.#unprovenCallTimes.push(now);
  }

  async #introspect(key: string, digest: string): Promise<Answer> {
    const era = this.#era;
    const askedAt = this.#steady();
    const vouchedUntil = this.#clock() + ANSWER_SECONDS;
    let caller: Caller | undefined;
    try {
      const body = new URLSearchParams({ token: key });
      const answer = await this.#api.json("/oauth/introspect", { method: "POST", body });
      if (answer.all.active !== false) {
        if (answer.all.active !== true) throw new Error("active must be true or false");
        if (this.#hasValidGroups(answer)) caller = apiKeyCaller(answer, vouchedUntil);
      }
    } catch (error) {
      this.#report("checking an API key", error);
      throw new Refusal("unavailable", "The API key could not be checked. Try again shortly.");
    }
    if (caller) {
      remember(this.#good, digest, { caller, askedAt });
    } else {
      this.#good.delete(digest);
      remember(this.#wrongAskedAt, digest, askedAt);
    }
    return { caller, era };
  }

  /** Malformed groups make the key invalid, where any other malformed answer is an outage. */
  #hasValidGroups(answer: Members): boolean {
    try {
      answer.texts("groups");
      return true;
    } catch (error) {
      this.#report("checking an API key", error);
      return false;
    }
  }
}
