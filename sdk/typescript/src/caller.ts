import { ShapeError, type Members } from "./members.js";

/** A token, client or signing key that a delegated token descends from, named as a denylist entry would name it. */
export interface Ancestor {
  readonly kind: string;
  readonly id: string;
  readonly stamp: number | undefined;
}

/** Who holds an access token or an API key. */
export interface Caller {
  /** The id of the user, or of the client if it acts for no user. */
  readonly subject: string;
  readonly tenant: string;
  readonly scopes: readonly string[];
  /**
   * The caller's groups that the resource mentions: `NAME` in the default tenant and `TENANT/NAME` in another, with
   * `/`, `%` and spaces in a name percent-encoded. A verifier always sets it; a caller made by hand may leave it out.
   */
  readonly groups?: readonly string[];
  readonly issuer: string;
  readonly audience: string;
  readonly expiresAt: number;
  /** Absent for a user's API key. */
  readonly clientId: string | undefined;
  /** Absent if the caller acts for no user. */
  readonly userStamp: number | undefined;
  readonly clientStamp: number | undefined;
  readonly tenantStamp: number;
  readonly tokenId?: string;
  readonly grantId?: string;
  readonly signingKeyId?: string;
  readonly apiKeyId?: string;
  /** The ids of the clients that exchanged this token, the current actor first. Empty unless it is delegated. */
  readonly actors: readonly string[];
  readonly ancestors: readonly Ancestor[];
  /** The thumbprint of the DPoP key that the token is bound to. */
  readonly keyThumbprint?: string;
  /** Until when a snapshot is sure to list a revocation of this credential. */
  readonly vouchedUntil: number;
  /** All of the token's claims, or the answer to the key's introspection. */
  readonly claims: Readonly<Record<string, unknown>>;
}

function sharedClaims(claims: Members) {
  return {
    subject: claims.text("sub"),
    tenant: claims.text("tenant"),
    scopes: claims.text("scope").split(" ").filter(Boolean),
    groups: claims.texts("groups"),
    issuer: claims.text("iss"),
    audience: claims.text("aud"),
    expiresAt: claims.integer("exp"),
    userStamp: claims.optionalInteger("stamp"),
    tenantStamp: claims.integer("tenant_stamp"),
    claims: claims.all,
  };
}

function actorsOf(claims: Members): string[] {
  if (!claims.has("act")) return [];
  const actor = claims.object("act");
  return [actor.text("sub"), ...actorsOf(actor)];
}

function ancestorsOf(claims: Members): Ancestor[] {
  if (!claims.has("ancestors")) return [];
  return claims.objects("ancestors").map((ancestor) => ({
    kind: ancestor.text("kind"),
    id: ancestor.text("id"),
    stamp: ancestor.optionalInteger("stamp"),
  }));
}

function keyThumbprintOf(claims: Members): string | undefined {
  if (!claims.has("cnf")) return undefined;
  const confirmation = claims.object("cnf");
  if (Object.keys(confirmation.all).length !== 1) throw new ShapeError("cnf must hold jkt alone");
  return confirmation.text("jkt");
}

export function tokenCaller(claims: Members, signingKeyId: string): Caller {
  claims.integer("iat");
  return {
    ...sharedClaims(claims),
    clientId: claims.text("client_id"),
    clientStamp: claims.integer("client_stamp"),
    tokenId: claims.text("jti"),
    grantId: claims.optionalText("sid"),
    signingKeyId,
    actors: actorsOf(claims),
    ancestors: ancestorsOf(claims),
    keyThumbprint: keyThumbprintOf(claims),
    vouchedUntil: claims.integer("exp"),
  };
}

export function apiKeyCaller(answer: Members, vouchedUntil: number): Caller {
  return {
    ...sharedClaims(answer),
    clientId: answer.optionalText("client_id"),
    clientStamp: answer.optionalInteger("client_stamp"),
    apiKeyId: answer.text("key_id"),
    actors: [],
    ancestors: [],
    vouchedUntil,
  };
}
