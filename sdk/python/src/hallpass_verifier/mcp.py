"""Hooks for the official MCP SDK. Needs the `mcp` extra."""

from typing import Any

import anyio
from mcp.server.auth.provider import AccessToken
from mcp.server.auth.settings import AuthSettings
from mcp.server.context import CallNext, HandlerResult, ServerRequestContext
from mcp.shared.exceptions import MCPError
from mcp.types import CONNECTION_CLOSED

from ._asgi import VERIFIER_KEY, admitted
from ._refusal import Refusal
from ._verifier import Verifier

__all__ = ["McpAuth", "cancel_on_revocation"]


async def cancel_on_revocation(ctx: ServerRequestContext[Any, Any], call_next: CallNext) -> HandlerResult:
    """Server middleware that cancels a handler when its caller is revoked or the lease ends.

    A session runs its handlers in tasks of its own, which outlive the HTTP request. `HallpassMiddleware` adds this to
    the servers that it finds. For one that it cannot find, list it in the server's `middleware=`.
    """
    scope = getattr(ctx.request, "scope", {})
    verifier: Verifier | None = scope.get(VERIFIER_KEY)
    if verifier is None:
        return await call_next(ctx)
    with verifier.watch(scope["hallpass.caller"]) as ended, anyio.CancelScope() as handler:
        if not ended.done():
            ended.add_done_callback(lambda _: handler.cancel())
            result = await call_next(ctx)
            # A thread or a shielded handler returns all the same, and an event store would keep its result.
            if not ended.done():
                return result
    raise MCPError(code=CONNECTION_CLOSED, message=str(ended.result()))


class McpAuth:
    """A `TokenVerifier`. Wrap the app in `HallpassMiddleware` too: the SDK's hook cannot say 429 or 503."""

    def __init__(self, verifier: Verifier) -> None:
        self._verifier = verifier

    @property
    def settings(self) -> AuthSettings:
        """For the server's `auth=`. The middleware serves the metadata, since only Hallpass knows the resource."""
        return AuthSettings.model_validate({"issuer_url": self._verifier.issuer, "resource_server_url": None})

    async def verify_token(self, token: str) -> AccessToken | None:
        known = admitted.get()
        try:
            if known and known.bearer == token:
                token, caller = known.credential, self._verifier.recheck(known.caller)
            else:
                caller = await self._verifier.verify(token)
        except Refusal as refusal:
            # None means 401, which would send clients to sign in again during an outage.
            if refusal.code == "invalid_token":
                return None
            raise
        return AccessToken(
            token=token,
            # The SDK needs a client, and a user's API key has none.
            client_id=caller.client_id or f"api_key:{caller.api_key_id}",
            scopes=list(caller.scopes),
            expires_at=caller.expires_at,
            resource=caller.audience,
            subject=caller.subject,
            claims={**caller.claims, "groups": list(caller.groups)},
        )
