import type { Caller } from "./caller.js";
import type { Members } from "./members.js";

const MAX_ENTRIES = 1_000_000;
/** An entry outlives every cached answer about an API key that predates it. */
const KEEP_EXPIRED_SECONDS = 60;

type Subject = [id: string | undefined, stamp?: number | undefined];

/** Entries of other kinds, such as `resource`, refuse nothing and are not kept. */
const SUBJECT_BY_KIND = new Map<string, (caller: Caller) => Subject>([
  ["token", (caller) => [caller.tokenId]],
  ["grant", (caller) => [caller.grantId]],
  ["api_key", (caller) => [caller.apiKeyId]],
  ["key", (caller) => [caller.signingKeyId]],
  ["user", (caller) => [caller.subject, caller.userStamp]],
  ["client", (caller) => [caller.clientId, caller.clientStamp]],
  ["tenant", (caller) => [caller.tenant, caller.tenantStamp]],
]);

export class Denylist {
  readonly #entries = new Map<string, { stamp: number; expiresAt: number }>();

  /** Throws rather than drop an entry: it then goes unacknowledged, and the lease runs out. */
  add(entry: Members): void {
    const kind = entry.text("kind");
    if (!SUBJECT_BY_KIND.has(kind)) return;
    const key = `${kind}:${entry.text("id")}`;
    const known = this.#entries.get(key);
    if (!known && this.#entries.size >= MAX_ENTRIES) throw new Error(`the denylist is full at ${MAX_ENTRIES} entries`);
    this.#entries.set(key, {
      stamp: Math.max(entry.optionalInteger("stamp") ?? Infinity, known?.stamp ?? -Infinity),
      expiresAt: Math.max(entry.optionalInteger("expires_at") ?? Infinity, known?.expiresAt ?? -Infinity),
    });
  }

  refuses(caller: Caller): boolean {
    for (const [kind, subjectOf] of SUBJECT_BY_KIND) {
      if (this.#names(kind, ...subjectOf(caller))) return true;
    }
    return caller.ancestors.some(({ kind, id, stamp }) => SUBJECT_BY_KIND.has(kind) && this.#names(kind, id, stamp));
  }

  forgetExpired(now: number): void {
    for (const [key, { expiresAt }] of this.#entries) {
      if (expiresAt + KEEP_EXPIRED_SECONDS < now) this.#entries.delete(key);
    }
  }

  #names(kind: string, id: string | undefined, stamp?: number): boolean {
    const entry = id === undefined ? undefined : this.#entries.get(`${kind}:${id}`);
    return entry !== undefined && (stamp === undefined || stamp < entry.stamp);
  }
}
