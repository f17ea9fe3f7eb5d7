"""Finds the servers of the MCP SDK behind an ASGI app, without needing the SDK to be installed."""

import inspect
import sys
from collections.abc import Iterator

_LINKS = ("app", "router", "routes", "session_manager")
"""The attributes by which ASGI middleware, Starlette and the SDK hold what they wrap."""


def _parts_of(app: object) -> Iterator[object]:
    pending, seen = [app], set[int]()
    while pending:
        part = pending.pop()
        if id(part) in seen:
            continue
        seen.add(id(part))
        yield part
        if isinstance(part, list):
            pending.extend(part)
        elif inspect.ismethod(part):
            pending.append(part.__self__)
        else:
            attributes = getattr(part, "__dict__", {})
            pending.extend(attributes[name] for name in _LINKS if name in attributes)


def watch_mcp_handlers(app: object) -> None:
    """Puts `cancel_on_revocation` first in the middleware of each server that `app` leads to."""
    sdk = sys.modules.get("mcp.server.lowlevel.server")
    if sdk is None:
        return
    for part in _parts_of(app):
        # Before 2.0, a server has no middleware.
        if isinstance(part, sdk.Server) and hasattr(part, "middleware"):
            from .mcp import cancel_on_revocation

            if cancel_on_revocation not in part.middleware:
                part.middleware.insert(0, cancel_on_revocation)
