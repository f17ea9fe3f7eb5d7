import math
from collections.abc import Callable
from typing import NamedTuple

from ._caller import Caller
from ._members import Members

_MAX_ENTRIES = 1_000_000
# An entry outlives every cached answer about an API key that predates it.
_KEEP_EXPIRED_SECONDS = 60

# Entries of other kinds, such as `resource`, refuse nothing and are not kept.
_SUBJECT_BY_KIND: dict[str, Callable[[Caller], tuple[str | None, int | None]]] = {
    "token": lambda caller: (caller.token_id, None),
    "grant": lambda caller: (caller.grant_id, None),
    "api_key": lambda caller: (caller.api_key_id, None),
    "key": lambda caller: (caller.signing_key_id, None),
    "user": lambda caller: (caller.subject, caller.user_stamp),
    "client": lambda caller: (caller.client_id, caller.client_stamp),
    "tenant": lambda caller: (caller.tenant, caller.tenant_stamp),
}


class _Entry(NamedTuple):
    stamp: float
    expires_at: float


def _or_unlimited(limit: int | None) -> float:
    return math.inf if limit is None else limit


class Denylist:
    def __init__(self) -> None:
        self._entries: dict[tuple[str, str | None], _Entry] = {}

    def add(self, entry: Members) -> None:
        """Raises rather than drop an entry: it then goes unacknowledged, and the lease runs out."""
        kind = entry.get("kind", str)
        if kind not in _SUBJECT_BY_KIND:
            return
        key = (kind, entry.get("id", str))
        if key not in self._entries and len(self._entries) >= _MAX_ENTRIES:
            raise OverflowError(f"the denylist is full at {_MAX_ENTRIES} entries")
        known = self._entries.get(key, _Entry(-math.inf, -math.inf))
        self._entries[key] = _Entry(
            stamp=max(known.stamp, _or_unlimited(entry.optional("stamp", int))),
            expires_at=max(known.expires_at, _or_unlimited(entry.optional("expires_at", int))),
        )

    def refuses(self, caller: Caller) -> bool:
        own = [(kind, *subject_of(caller)) for kind, subject_of in _SUBJECT_BY_KIND.items()]
        for kind, subject_id, stamp in (*own, *caller.ancestors):
            entry = self._entries.get((kind, subject_id))
            if entry and (stamp is None or stamp < entry.stamp):
                return True
        return False

    def forget_expired(self, now: float) -> None:
        oldest = now - _KEEP_EXPIRED_SECONDS
        self._entries = {key: entry for key, entry in self._entries.items() if entry.expires_at >= oldest}
