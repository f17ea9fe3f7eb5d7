import { setTimeout as sleep } from "node:timers/promises";
import { readAccessToken } from "./access-token.js";
import { API_KEY_PREFIX, ApiKeys } from "./api-keys.js";
import { Api, type Report } from "./api.js";
import type { Caller } from "./caller.js";
import { steadyClock, type Clock } from "./clock.js";
import { readProof, type DpopRequest } from "./dpop.js";
import { Exchanges, type ExchangedToken } from "./exchange.js";
import { Feed } from "./feed.js";
import { Lease } from "./lease.js";
import { Refusal } from "./refusal.js";
import type { Resource } from "./resource.js";
import { SigningKeys } from "./signing-keys.js";
import { SpentProofs } from "./spent-proofs.js";

const TICK_SECONDS = 0.1;
const SWEEP_SECONDS = 60;
const REPEAT_WARNING_SECONDS = 60;
const READY_POLL_MS = 10;
const MAX_WATCHES = 65_536;

export interface VerifierOptions {
  /** The issuer URL, exactly as tokens name it. */
  issuer: string;
  /** Where to connect, if not to the issuer. */
  serverUrl?: string;
  /** Default: `HALLPASS_CLIENT_ID`. */
  clientId?: string;
  /** Default: `HALLPASS_CLIENT_SECRET`. */
  clientSecret?: string;
  /** Names this process in receipts. */
  name?: string;
  clock?: Clock;
  /** Hears of failed calls to Hallpass. Default: `console.warn`. */
  warn?: (message: string) => void;
}

export interface Watch {
  /** Aborts, with a `Refusal` as its reason, when the caller is revoked or the lease ends. */
  readonly signal: AbortSignal;
  /** Call it when the stream has ended. */
  stop(): void;
}

const noLease = () => new Refusal("unavailable", "This server is out of touch with Hallpass. Try again shortly.");

function describe(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  return error.cause instanceof Error ? `${error.message}: ${error.cause.message}` : error.message;
}

/** Checks access tokens and API keys for one resource. It follows the feed from when it is made until `close`. */
export class Verifier {
  readonly #issuer: string;
  readonly #clock: Clock;
  readonly #steady: Clock;
  readonly #lease: Lease;
  readonly #feed: Feed;
  readonly #signingKeys: SigningKeys;
  readonly #apiKeys: ApiKeys;
  readonly #exchanges: Exchanges;
  readonly #spentProofs = new SpentProofs();
  readonly #watches = new Map<AbortController, Caller>();
  readonly #stop = new AbortController();
  readonly #following: Promise<void>;
  #closing: Promise<void> | undefined;
  #timer: NodeJS.Timeout | undefined;
  #sweptAt = -Infinity;
  #lastFailure = "Hallpass has not answered";

  /** Makes a verifier and waits for its first lease. */
  static async connect(options: VerifierOptions & { timeoutSeconds?: number }): Promise<Verifier> {
    const verifier = new Verifier(options);
    try {
      await verifier.ready(options.timeoutSeconds);
    } catch (error) {
      await verifier.close();
      throw error;
    }
    return verifier;
  }

  constructor(options: VerifierOptions) {
    const { issuer, serverUrl = issuer, name, clock = () => Date.now() / 1000, warn = console.warn } = options;
    const { clientId = process.env.HALLPASS_CLIENT_ID, clientSecret = process.env.HALLPASS_CLIENT_SECRET } = options;
    if (!clientId || !clientSecret) {
      throw new TypeError("Set HALLPASS_CLIENT_ID and HALLPASS_CLIENT_SECRET, or pass clientId and clientSecret.");
    }
    const steady = steadyClock(clock);
    this.#issuer = issuer;
    this.#clock = clock;
    this.#steady = steady;

    const report = this.#reporter(warn);
    const api = new Api(serverUrl, clientId, clientSecret, () => {
      this.#lease.end();
    });
    this.#signingKeys = new SigningKeys(api, steady, report, this.#stop.signal);
    this.#apiKeys = new ApiKeys(api, clock, steady, report);
    this.#exchanges = new Exchanges(api, clock, report);
    this.#lease = new Lease({
      api,
      steady,
      name,
      report,
      onLapse: () => {
        this.#cutWatches(noLease);
      },
    });
    this.#feed = new Feed({
      api,
      lease: this.#lease,
      issuer,
      steady,
      report,
      onConnect: () => void this.#signingKeys.refresh(),
      onResource: () => {
        this.#apiKeys.distrustAnswers();
      },
      onChange: (startedOver) => {
        this.#enforce(startedOver);
      },
    });
    this.#following = this.#feed.follow(this.#stop.signal);
    this.#tick();
  }

  get hasLease(): boolean {
    return this.#lease.secondsLeft > 0;
  }

  /** The resource as Hallpass last described it. Throws a 503 `Refusal` until it has. */
  get resource(): Resource {
    if (!this.#feed.resource) throw noLease();
    return this.#feed.resource;
  }

  /** Waits for a lease. The error at the timeout says what stands in the way. */
  async ready(timeoutSeconds = 30): Promise<void> {
    const deadline = this.#steady() + timeoutSeconds;
    while (!this.hasLease) {
      if (this.#stop.signal.aborted) throw new Error("The verifier is closed.");
      if (this.#steady() >= deadline) throw new Error(`No lease after ${timeoutSeconds} s: ${this.#lastFailure}.`);
      await sleep(READY_POLL_MS);
    }
  }

  /** Checks a bearer token or an API key. A bound token needs `verifyDpop`. Throws a `Refusal`. */
  async verify(credential: string): Promise<Caller> {
    if (credential.startsWith(API_KEY_PREFIX)) return this.verifyApiKey(credential);
    return this.#admit(async () => {
      const caller = await readAccessToken(credential, this.#signingKeys);
      if (caller.keyThumbprint === undefined) return caller;
      throw new Refusal("invalid", "The access token is bound to a key, and is no bearer token.");
    });
  }

  /** Checks a token that came under the `DPoP` scheme, and spends its proof. Throws a `Refusal`. */
  async verifyDpop(token: string, request: DpopRequest): Promise<Caller> {
    const caller = await this.#admit(() => readAccessToken(token, this.#signingKeys));
    if (caller.keyThumbprint === undefined) {
      throw new Refusal("invalid", "The access token is bound to no key, and is no DPoP token.");
    }
    const proof = await readProof(token, request, [this.resource.uri, ...this.resource.aliases]);
    if (proof.keyThumbprint !== caller.keyThumbprint) {
      throw new Refusal("invalid", "The access token is bound to another key.");
    }
    this.recheck(caller);
    this.#spentProofs.spend(proof, this.#clock());
    return caller;
  }

  /** Checks the value of `X-API-Key`, where an access token has no place. Throws a `Refusal`. */
  async verifyApiKey(key: string): Promise<Caller> {
    return this.#admit(() => this.#apiKeys.read(key));
  }

  /**
   * Trades a caller's token for one that `resource` takes (RFC 8693). Every call asks Hallpass.
   * Throws an `ExchangeError` if Hallpass refuses, and a 503 `Refusal` if it cannot be asked.
   */
  exchange(subjectToken: string, resource: string, scope?: string): Promise<ExchangedToken> {
    return this.#exchanges.exchange(subjectToken, resource, scope);
  }

  /** Throws a `Refusal` unless a caller that was just verified is still acceptable. */
  recheck(caller: Caller): void {
    const refusal = this.#refusalOf(caller, this.#clock() >= caller.expiresAt);
    if (refusal) throw refusal;
  }

  /** Watches a caller that was just verified, for as long as its stream is open. Expiry alone does not end it. */
  watch(caller: Caller): Watch {
    const controller = new AbortController();
    const refusal =
      this.#watches.size >= MAX_WATCHES
        ? new Refusal("unavailable", "Too many requests are open. Try again shortly.")
        : this.#refusalOf(caller, false);
    if (refusal) controller.abort(refusal);
    else this.#watches.set(controller, caller);
    return { signal: controller.signal, stop: () => this.#watches.delete(controller) };
  }

  /** Stops serving, ends every watch, and gives the lease back so that receipts stop waiting for this process. */
  close(): Promise<void> {
    clearTimeout(this.#timer);
    this.#stop.abort();
    return (this.#closing ??= this.#lease.release().then(() => this.#following));
  }

  async #admit(read: () => Promise<Caller>): Promise<Caller> {
    if (!this.hasLease) throw noLease();
    const caller = await read();
    this.recheck(caller);
    return caller;
  }

  #refusalOf(caller: Caller, expired: boolean): Refusal | undefined {
    return this.hasLease ? this.#faultOf(caller, expired) : noLease();
  }

  #faultOf(caller: Caller, expired: boolean): Refusal | undefined {
    const { uri, delegatedOnly, requireDpop, tenants } = this.resource;
    if (caller.issuer !== this.#issuer) return new Refusal("invalid", "The credential is from another issuer.");
    if (caller.audience !== uri) return new Refusal("invalid", "The credential is for another resource.");
    if (delegatedOnly && caller.userStamp === undefined) {
      return new Refusal("invalid", "This resource takes only credentials that act for a user.");
    }
    if (requireDpop && caller.keyThumbprint === undefined) {
      return new Refusal("invalid", "This resource takes only tokens that are bound to a key by DPoP.");
    }
    if (tenants.length > 0 && !tenants.includes(caller.tenant)) {
      return new Refusal("invalid", "This resource takes no credentials of this tenant.");
    }
    if (expired) return new Refusal("expired", "The credential has expired.");
    if (this.#feed.denylist.refuses(caller)) return new Refusal("revoked", "The credential has been revoked.");
    return undefined;
  }

  #enforce(startedOver: boolean): void {
    if (startedOver) this.#apiKeys.distrustAnswers();
    const now = this.#clock();
    // A snapshot leaves out expired entries, so it cannot clear a caller that has outlived them.
    this.#cutWatches((caller) => {
      const outlived = startedOver && now >= caller.vouchedUntil;
      const fault = this.#faultOf(caller, outlived && now >= caller.expiresAt);
      return (
        fault ?? (outlived ? new Refusal("unavailable", "The API key must be checked again. Reconnect.") : undefined)
      );
    });
  }

  #cutWatches(refusalOf: (caller: Caller) => Refusal | undefined): void {
    for (const [controller, caller] of this.#watches) {
      const refusal = refusalOf(caller);
      if (!refusal) continue;
      this.#watches.delete(controller);
      controller.abort(refusal);
    }
  }

  #tick(): void {
    this.#lease.tick();
    this.#feed.dropIfSilent();
    if (this.#steady() - this.#sweptAt >= SWEEP_SECONDS) {
      this.#sweptAt = this.#steady();
      this.#feed.denylist.forgetExpired(this.#clock());
    }
    if (this.#stop.signal.aborted) return;
    const pause = Math.min(TICK_SECONDS, this.#lease.secondsLeft || TICK_SECONDS);
    this.#timer = setTimeout(() => {
      this.#tick();
    }, pause * 1000);
  }

  /** Warns once a minute for each activity, or an outage would flood the log. */
  #reporter(warn: (message: string) => void): Report {
    const warnedAt = new Map<string, number>();
    return (activity, error) => {
      this.#lastFailure = `${activity} failed: ${describe(error)}`;
      if (this.#steady() - (warnedAt.get(activity) ?? -Infinity) < REPEAT_WARNING_SECONDS) return;
      warnedAt.set(activity, this.#steady());
      warn(`hallpass-verifier: ${this.#lastFailure}`);
    };
  }
}
