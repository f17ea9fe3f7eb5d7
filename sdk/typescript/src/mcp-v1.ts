import { InvalidTokenError, ServerError } from "@modelcontextprotocol/sdk/server/auth/errors.js";
import type { OAuthTokenVerifier } from "@modelcontextprotocol/sdk/server/auth/provider.js";
import { HttpAuth, type AuthInfo } from "./http-auth.js";
import type { McpTransport } from "./mcp-handlers.js";
import { Refusal } from "./refusal.js";

/** The token verifier for the MCP SDK 1.x. Put its `gate` first: the SDK's hook cannot say 429 or 503. */
export class McpAuth extends HttpAuth implements OAuthTokenVerifier {
  /** Aborts a handler's `signal` when its caller is revoked or the lease ends. Call it after `server.connect`. */
  cancelOnRevocation(transport: McpTransport): void {
    this.watchHandlers(transport);
  }

  async verifyAccessToken(token: string): Promise<AuthInfo> {
    try {
      return await this.authInfo(token);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      throw error.status === 401 ? new InvalidTokenError(error.message) : new ServerError(error.message);
    }
  }
}
