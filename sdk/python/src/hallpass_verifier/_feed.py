import asyncio
import random
from collections.abc import Callable
from dataclasses import dataclass, field

from ._api import Api
from ._clock import Clock
from ._denylist import Denylist
from ._failures import Failures
from ._lease import Lease
from ._members import Members
from ._resource import Resource, read_resource

_MAX_SILENCE_SECONDS = 15
_FIRST_BACKOFF_SECONDS = 0.1
_MAX_BACKOFF_SECONDS = 2


@dataclass(kw_only=True)
class Feed:
    """Follows the revocation stream, and keeps the denylist and the resource's description."""

    api: Api
    lease: Lease
    issuer: str
    steady: Clock
    failures: Failures
    on_connect: Callable[[], object]
    on_resource: Callable[[], None]
    """Runs at every `resource` event, even one that changes nothing."""
    on_change: Callable[[bool], None]
    """Is told whether the feed started over. Runs before the acknowledgement, so receipts cover open streams."""

    denylist: Denylist = field(default_factory=Denylist)
    resource: Resource | None = None
    _position: int | None = None
    _snapshot: Denylist | None = None
    _deadline: asyncio.Timeout | None = None
    _heard_at: float = 0

    async def follow(self) -> None:
        backoff = _FIRST_BACKOFF_SECONDS
        while True:
            connected_at = self.steady()
            try:
                await self._read_stream()
            except Exception as error:
                self.failures.report("following the feed", error)
            if self.steady() - connected_at > _MAX_BACKOFF_SECONDS:
                backoff = _FIRST_BACKOFF_SECONDS
            await asyncio.sleep(random.uniform(backoff / 2, backoff))
            backoff = min(backoff * 2, _MAX_BACKOFF_SECONDS)

    def drop_if_silent(self) -> None:
        if self._deadline and self.steady() - self._heard_at >= _MAX_SILENCE_SECONDS:
            self._deadline.reschedule(0)
            self._deadline = None

    async def _read_stream(self) -> None:
        headers = {} if self._position is None else {"Last-Event-ID": str(self._position)}
        self._heard_at = self.steady()
        try:
            async with (
                asyncio.timeout(None) as self._deadline,
                self.api.events("/revocations/stream", headers) as events,
            ):
                self.on_connect()
                async for event in events:
                    self._heard_at = self.steady()
                    self._apply(event.event, event.data)
        finally:
            self._deadline = self._snapshot = None

    def _apply(self, event: str, data: str) -> None:
        match event:
            case "snapshot":
                self._snapshot = self._snapshot or Denylist()
                for entry in Members.parse(data).objects("entries"):
                    self._snapshot.add(entry)
            case "ready":
                self._apply_ready(Members.parse(data))
            case "revoked":
                self._apply_entry(Members.parse(data))
            case "heartbeat" if self._is_whole:
                self._advance(Members.parse(data).get("seq", int), acknowledge=False)
            case "resource":
                self.resource = self._read_resource(Members.parse(data))
                self.on_resource()
                self.on_change(False)

    @property
    def _is_whole(self) -> bool:
        """The position may move only while the denylist holds everything before it."""
        return self._position is not None and self._snapshot is None

    def _apply_ready(self, ready: Members) -> None:
        snapshot = self._snapshot
        if snapshot is None and not self._is_whole:
            raise ValueError("ready came without a snapshot")
        seq = ready.get("seq", int)
        self.resource = self._read_resource(Members(ready.get("resource", dict)))
        self.denylist = snapshot or self.denylist
        self._snapshot = None
        self.on_change(snapshot is not None)
        self._advance(seq, acknowledge=True)

    def _apply_entry(self, entry: Members) -> None:
        if not self._is_whole:
            raise ValueError("an entry came before the snapshot was complete")
        self.denylist.add(entry)
        self.on_change(False)
        self._advance(entry.get("seq", int), acknowledge=True)

    def _advance(self, seq: int, *, acknowledge: bool) -> None:
        self._position = seq
        self.lease.advance(seq, acknowledge=acknowledge)

    def _read_resource(self, description: Members) -> Resource:
        resource = read_resource(description)
        # Serving on would answer every token with 401, for a fault in the settings.
        if resource.issuer != self.issuer:
            raise ValueError(f"the server's issuer is {resource.issuer}, not {self.issuer}")
        return resource
