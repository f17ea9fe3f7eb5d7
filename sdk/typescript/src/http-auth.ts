import { randomUUID } from "node:crypto";
import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from "node:http";
import type { Caller } from "./caller.js";
import type { DpopRequest } from "./dpop.js";
import { watchHandlers, type McpTransport } from "./mcp-handlers.js";
import { Refusal } from "./refusal.js";
import { METADATA_PATH, type Scheme } from "./resource.js";
import type { Verifier } from "./verifier.js";

/** The shape of `AuthInfo` in both generations of the MCP SDK. */
export interface AuthInfo {
  token: string;
  clientId: string;
  scopes: string[];
  expiresAt: number;
  resource: URL;
  resourceMetadataUrl: string;
  /** `groups` is always set, unless the value is made by hand. */
  extra: { subject: string; groups?: string[]; caller: Caller };
}

export interface HttpAuthOptions {
  /** A caller that lacks one of these gets 403 `insufficient_scope`. */
  requiredScopes?: readonly string[];
}

/** For Express, Connect and plain `node:http`. */
export type Middleware = (request: IncomingMessage, response: ServerResponse, next: (error?: unknown) => void) => void;

interface Presented {
  token: string;
  /** Absent for `X-API-Key`. */
  scheme?: Scheme;
}

interface Admission {
  token: string;
  caller: Caller;
}

/**
 * The open DPoP requests, each under a random ticket that stands in `Authorization` for the SDK's hook.
 * Were they kept under their tokens, a hook without a gate would take a copied token while its owner is connected.
 */
const ticketed = new Map<string, Admission>();
/** A proof is spent at the first gate, and a request may pass several. */
const proven = new WeakMap<IncomingMessage, Admission>();

function presentedBy(request: IncomingMessage): Presented | undefined {
  const earlier = proven.get(request);
  if (earlier) return { token: earlier.token, scheme: "DPoP" };
  const [, scheme, token] = /^(Bearer|DPoP) +(.+)$/i.exec(request.headers.authorization ?? "") ?? [];
  if (token) return { token, scheme: scheme?.toLowerCase() === "dpop" ? "DPoP" : "Bearer" };
  const apiKey = request.headers["x-api-key"]?.toString();
  return apiKey === undefined ? undefined : { token: apiKey };
}

function dpopRequestOf(request: IncomingMessage & { originalUrl?: string }): DpopRequest {
  // Express and Connect cut the mount point off `url`.
  const path = request.originalUrl ?? request.url ?? "";
  // Node joins repeated headers with commas, and a proof has none.
  const proofs = request.headers.dpop?.toString().split(",") ?? [];
  return { method: request.method ?? "", path, proofs };
}

function sendJson(response: ServerResponse, status: number, body: unknown, headers: OutgoingHttpHeaders): void {
  response.writeHead(status, { "content-type": "application/json", ...headers }).end(JSON.stringify(body));
}

/** Closes the connection, and drops what Node has buffered of the request's body. */
function cut(request: IncomingMessage, response: ServerResponse, refusal: Refusal): void {
  response.destroy();
  // After a finished response, that leaves the socket open.
  if (!request.complete) request.socket.destroy();
  // With an error, so that no reader takes a part of the body for the whole.
  request.destroy(refusal);
  // A destroyed stream still hands out its buffer.
  request.removeAllListeners("data");
  while (request.read() !== null);
}

function whenBodyIsOver(request: IncomingMessage, then: () => void): void {
  const { socket } = request;
  if (request.readableEnded || request.destroyed || socket.destroyed) {
    then();
    return;
  }
  const over = () => {
    request.off("close", over);
    socket.off("close", over);
    then();
  };
  request.on("close", over);
  // Once the response is finished, Node no longer tells the request that its socket has closed.
  socket.on("close", over);
}

/** Puts a verifier in front of Node's HTTP requests. */
export class HttpAuth {
  readonly #verifier: Verifier;
  readonly #requiredScopes: readonly string[];
  /** The callers of open requests, so that the SDK's hook need not check a signature twice. */
  readonly #admitted = new Map<string, Admission>();

  constructor(verifier: Verifier, { requiredScopes = [] }: HttpAuthOptions = {}) {
    this.#verifier = verifier;
    this.#requiredScopes = requiredScopes;
  }

  /** Serves the RFC 9728 document at the root and path forms, and passes other requests on. */
  readonly metadata: Middleware = (request, response, next) => {
    const [path = ""] = (request.url ?? "").split("?", 1);
    if (!path.startsWith(METADATA_PATH) || !["GET", "HEAD", "OPTIONS"].includes(request.method ?? "")) {
      next();
      return;
    }
    try {
      const { resource } = this.#verifier;
      const cors = { "access-control-allow-origin": "*", "access-control-allow-headers": "*" };
      if (path !== METADATA_PATH && path !== new URL(resource.metadataUrl).pathname) next();
      else sendJson(response, 200, resource.metadata(), cors);
    } catch (error) {
      this.#refuse(error, response, next);
    }
  };

  /** Answers 401, 403, 429 or 503, or sets `request.auth`. It cuts the request if the caller is revoked meanwhile. */
  readonly gate: Middleware = (request, response, next) => {
    const presented = presentedBy(request);
    this.#admit(presented, request, response).then(
      (admitted) => {
        if (admitted) next();
      },
      (error: unknown) => {
        this.#refuse(error, response, next, presented?.scheme);
      },
    );
  };

  protected watchHandlers(transport: McpTransport): void {
    watchHandlers(transport, this.#verifier);
  }

  /** Throws a `Refusal`. */
  protected async authInfo(bearer: string): Promise<AuthInfo> {
    const { token, caller } = this.#admitted.get(bearer) ??
      ticketed.get(bearer) ?? { token: bearer, caller: await this.#verifier.verify(bearer) };
    this.#verifier.recheck(caller);
    return this.#describe(token, caller);
  }

  async #admit(presented: Presented | undefined, request: IncomingMessage, response: ServerResponse): Promise<boolean> {
    if (!presented && this.#verifier.hasLease) {
      const advice = this.#verifier.resource.requireDpop
        ? "Send an access token as DPoP, with a proof."
        : "Send an access token as Bearer, or an API key in X-API-Key.";
      this.#challenge(response, 401, undefined, advice);
      return false;
    }
    const { token = "", scheme } = presented ?? {};
    const caller = await this.#verify(token, scheme, request);
    if (!this.#requiredScopes.every((scope) => caller.scopes.includes(scope))) {
      const advice = `This needs the scopes: ${this.#requiredScopes.join(" ")}.`;
      this.#challenge(response, 403, "insufficient_scope", advice, scheme);
      return false;
    }
    // The client left during the check, so no close event would end the watch.
    if (response.destroyed) return false;

    const watch = this.#verifier.watch(caller);
    watch.signal.throwIfAborted();
    watch.signal.addEventListener("abort", () => {
      cut(request, response, watch.signal.reason as Refusal);
    });
    const [bearer, admissions] = scheme === "DPoP" ? [randomUUID(), ticketed] : [token, this.#admitted];
    admissions.set(bearer, { token, caller });
    if (scheme === "DPoP") proven.set(request, { token, caller });
    response.once("close", () => {
      admissions.delete(bearer);
      // An app may answer first, and go on reading the body.
      whenBodyIsOver(request, () => {
        watch.stop();
      });
    });
    // The SDK's middleware looks for a credential nowhere else.
    request.headers.authorization = `Bearer ${bearer}`;
    Object.assign(request, { auth: this.#describe(token, caller) });
    return true;
  }

  async #verify(token: string, scheme: Scheme | undefined, request: IncomingMessage): Promise<Caller> {
    if (scheme === undefined) return this.#verifier.verifyApiKey(token);
    if (scheme === "Bearer") return this.#verifier.verify(token);
    const caller = proven.get(request)?.caller;
    if (!caller) return this.#verifier.verifyDpop(token, dpopRequestOf(request));
    this.#verifier.recheck(caller);
    return caller;
  }

  #describe(token: string, caller: Caller): AuthInfo {
    return {
      token,
      // The SDK needs a client, and a user's API key has none.
      clientId: caller.clientId ?? `api_key:${caller.apiKeyId ?? ""}`,
      scopes: [...caller.scopes],
      expiresAt: caller.expiresAt,
      resource: new URL(caller.audience),
      resourceMetadataUrl: this.#verifier.resource.metadataUrl,
      extra: { subject: caller.subject, groups: [...(caller.groups ?? [])], caller },
    };
  }

  #refuse(error: unknown, response: ServerResponse, next: (error: unknown) => void, used?: Scheme): void {
    if (!(error instanceof Refusal)) next(error);
    else if (error.status === 401) this.#challenge(response, 401, error.code, error.message, used);
    else
      sendJson(response, error.status, { error: error.code, error_description: error.message }, { "retry-after": "1" });
  }

  #challenge(
    response: ServerResponse,
    status: number,
    error: string | undefined,
    description: string,
    used?: Scheme,
  ): void {
    const { resource } = this.#verifier;
    const scopes = [...new Set([...resource.defaultScopes, ...this.#requiredScopes])];
    const body = { error: error ?? "unauthorized", error_description: description };
    sendJson(response, status, body, { "www-authenticate": resource.challenge(error, scopes, used) });
  }
}
