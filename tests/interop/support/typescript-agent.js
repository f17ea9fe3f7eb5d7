import * as v2 from "@modelcontextprotocol/client";
import { auth, UnauthorizedError } from "@modelcontextprotocol/sdk/client/auth.js";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { SSEClientTransport } from "@modelcontextprotocol/sdk/client/sse.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { defer } from "./processes.js";

const v1 = { auth, UnauthorizedError, Client, callbackArgument: (url) => url.searchParams.get("code") };
export const SDK_V1 = { ...v1, Transport: StreamableHTTPClientTransport };
export const SDK_V1_SSE = { ...v1, Transport: SSEClientTransport };
export const SDK_V2 = {
  ...v2,
  Transport: v2.StreamableHTTPClientTransport,
  clientOptions: { versionNegotiation: { mode: "auto" } },
  callbackArgument: (url) => url.searchParams,
};

export const CLIENT_METADATA = {
  client_name: "TypeScript agent",
  redirect_uris: ["http://127.0.0.1/callback"],
  grant_types: ["authorization_code", "refresh_token"],
  token_endpoint_auth_method: "none",
};

const CLIENT_METHODS = {
  "tools/list": "listTools",
  "tools/call": "callTool",
  "prompts/list": "listPrompts",
  "prompts/get": "getPrompt",
  "resources/list": "listResources",
  "resources/templates/list": "listResourceTemplates",
  "resources/read": "readResource",
};

/** The storage that the SDKs leave to an application. */
function memoryProvider(kept, { clientMetadata = CLIENT_METADATA, clientMetadataUrl }) {
  return {
    clientMetadata,
    clientMetadataUrl,
    redirectUrl: clientMetadata.redirect_uris[0],
    clientInformation: () => kept.client,
    saveClientInformation: (client) => void (kept.client = client),
    tokens: () => kept.tokens,
    saveTokens: (tokens) => void (kept.tokens = tokens),
    codeVerifier: () => kept.verifier,
    saveCodeVerifier: (verifier) => void (kept.verifier = verifier),
    discoveryState: () => kept.discovery,
    saveDiscoveryState: (discovery) => void (kept.discovery = discovery),
    redirectToAuthorization: (url) => void (kept.authorizationUrl = url),
    invalidateCredentials: (what) => void delete kept[what],
  };
}

/** An MCP client that knows only the server's URL, and turns to `person` when its SDK asks for a sign-in. */
export class TypeScriptAgent {
  /** The method, URL and status of each request that the SDK made. */
  requests = [];
  #kept = {};
  #sdk;
  #url;
  #person;
  #provider;
  #client;
  #transport;
  #protocol;

  constructor(t, url, person, { sdk, ...identity }) {
    [this.#sdk, this.#url, this.#person] = [sdk, new URL(url), person];
    this.#provider = memoryProvider(this.#kept, identity);
    defer(t, () => this.#client?.close());
  }

  async call(name) {
    return (await this.send("tools/call", { name, arguments: {} })).content[0].text;
  }

  /** Returns the result of the SDK's own function for `method`. A JSON-RPC error is thrown, with its `code`. */
  async send(method, params) {
    try {
      return await this.#send(method, params);
    } catch (error) {
      if (!(error instanceof this.#sdk.UnauthorizedError)) throw error;
    }
    await this.#client.close();
    this.#client = undefined;
    const callback = await this.#person.approve(this.#kept.authorizationUrl);
    await this.#newTransport().finishAuth(this.#sdk.callbackArgument(callback));
    return this.#send(method, params);
  }

  /** The protocol version that the SDK named in its last request. */
  async protocol() {
    return this.#protocol;
  }

  async refresh() {
    await this.#sdk.auth(this.#provider, { serverUrl: this.#url });
  }

  async tokens() {
    return this.#kept.tokens;
  }

  get sessionId() {
    return this.#transport.sessionId;
  }

  async #send(method, params) {
    if (!this.#client) {
      this.#client = new this.#sdk.Client({ name: "agent", version: "1.0.0" }, this.#sdk.clientOptions);
      this.#transport = this.#newTransport();
      await this.#client.connect(this.#transport);
    }
    return this.#client[CLIENT_METHODS[method]](params);
  }

  #newTransport() {
    const recordingFetch = async (url, init) => {
      this.#protocol = new Headers(init?.headers).get("mcp-protocol-version");
      const answer = await fetch(url, init);
      this.requests.push({ method: init?.method ?? "GET", url: new URL(url), status: answer.status });
      return answer;
    };
    return new this.#sdk.Transport(this.#url, { authProvider: this.#provider, fetch: recordingFetch });
  }
}
