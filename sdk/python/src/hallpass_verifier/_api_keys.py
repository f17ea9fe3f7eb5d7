import asyncio
import hashlib
import math
import re
from collections import OrderedDict
from typing import NamedTuple, TypeVar

from ._api import Api
from ._caller import Caller, api_key_caller
from ._clock import Clock
from ._failures import Failures
from ._members import Members, ShapeError
from ._refusal import Refusal

API_KEY_PREFIX = "hp_key_"
_API_KEY = re.compile(r"hp_key_[\w-]{43}", re.ASCII)
_ANSWER_SECONDS = 60
_MAX_CACHED_KEYS = 10_000
_MAX_CALLS_UNDER_WAY = 256
_UNPROVEN_CALLS_PER_SECOND = 20
_MAX_ATTEMPTS = 3

T = TypeVar("T")


class _Answer(NamedTuple):
    caller: Caller
    asked_at: float


class _Outcome(NamedTuple):
    caller: Caller | None
    """`None` if the key is wrong."""
    era: int


def _wrong_key() -> Refusal:
    return Refusal("invalid", "The API key is not valid.")


def _remember(cache: OrderedDict[bytes, T], digest: bytes, answer: T) -> None:
    """Answers are renewed while they are in use, so the oldest one is the one to drop."""
    cache[digest] = answer
    cache.move_to_end(digest)
    if len(cache) > _MAX_CACHED_KEYS:
        cache.popitem(last=False)


class ApiKeys:
    """Asks Hallpass about API keys, sparingly."""

    def __init__(self, api: Api, clock: Clock, steady: Clock, failures: Failures) -> None:
        self._api = api
        self._clock = clock
        self._steady = steady
        self._failures = failures
        # A stale answer stays, as proof that the key was once good.
        self._good: OrderedDict[bytes, _Answer] = OrderedDict()
        self._wrong_asked_at: OrderedDict[bytes, float] = OrderedDict()
        self._under_way: dict[bytes, asyncio.Task[_Outcome | Refusal]] = {}
        self._unproven_call_times: list[float] = []
        self._distrusted_up_to = -math.inf
        # Rises to void the answers that are under way.
        self._era = 0

    async def read(self, key: str) -> Caller:
        if not _API_KEY.fullmatch(key):
            raise _wrong_key()
        digest = hashlib.sha256(key.encode()).digest()
        for _ in range(_MAX_ATTEMPTS):
            caller, era = await self._outcome_for(key, digest)
            if era != self._era:
                continue
            if caller is None:
                raise _wrong_key()
            return caller
        raise Refusal("unavailable", "Access changed while the API key was checked. Try again shortly.")

    def distrust_answers(self) -> None:
        """After a gap in the feed or a `resource` event, every key is asked about again, even one being checked."""
        self._distrusted_up_to = self._steady()
        self._era += 1

    async def settle(self) -> None:
        """Waits until no call is left."""
        await asyncio.gather(*self._under_way.values())

    async def _outcome_for(self, key: str, digest: bytes) -> _Outcome:
        good = self._good.get(digest)
        if good and self._is_fresh(good.asked_at):
            return _Outcome(good.caller, self._era)
        if self._is_fresh(self._wrong_asked_at.get(digest, -math.inf)):
            raise _wrong_key()

        if digest not in self._under_way:
            if len(self._under_way) >= _MAX_CALLS_UNDER_WAY:
                raise Refusal("unavailable", "Too many API keys are being checked.")
            if not good:
                self._count_unproven_call()
            self._under_way[digest] = asyncio.create_task(self._introspect(key, digest))
            self._under_way[digest].add_done_callback(lambda _: self._under_way.pop(digest))
        call = self._under_way[digest]
        # Unlike `await`, this leaves a shared call running when cancelled, and resumes only after the call is removed.
        await asyncio.wait([call])
        outcome = call.result()
        if isinstance(outcome, Refusal):
            raise outcome
        return outcome

    def _is_fresh(self, asked_at: float) -> bool:
        return asked_at > max(self._distrusted_up_to, self._steady() - _ANSWER_SECONDS)

    def _count_unproven_call(self) -> None:
        now = self._steady()
        self._unproven_call_times = [time for time in self._unproven_call_times if now - time < 1]
        if len(self._unproven_call_times) >= _UNPROVEN_CALLS_PER_SECOND:
            raise Refusal("rate_limited", "Too many unknown API keys. Try again shortly.")
        self._unproven_call_times.append(now)

    async def _introspect(self, key: str, digest: bytes) -> _Outcome | Refusal:
        """Returns its refusal, since every request that waited for it may be gone."""
        era = self._era
        asked_at = self._steady()
        vouched_until = self._clock() + _ANSWER_SECONDS
        try:
            answer = Members.parse(await self._api.call("POST", "/oauth/introspect", form={"token": key}))
            is_good = answer.get("active", bool) and self._has_valid_groups(answer)
            caller = api_key_caller(answer, vouched_until) if is_good else None
        except Exception as error:
            self._failures.report("checking an API key", error)
            return Refusal("unavailable", "The API key could not be checked. Try again shortly.")
        if caller is None:
            self._good.pop(digest, None)
            _remember(self._wrong_asked_at, digest, asked_at)
        else:
            _remember(self._good, digest, _Answer(caller, asked_at))
        return _Outcome(caller, era)

    def _has_valid_groups(self, answer: Members) -> bool:
        """Malformed groups make the key invalid, where any other malformed answer is an outage."""
        try:
            answer.texts("groups")
        except ShapeError as error:
            self._failures.report("checking an API key", error)
            return False
        return True
