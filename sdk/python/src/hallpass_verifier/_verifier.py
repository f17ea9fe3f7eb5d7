import asyncio
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Self

from ._access_token import read_access_token
from ._api import Api
from ._api_keys import API_KEY_PREFIX, ApiKeys
from ._caller import Caller
from ._clock import Clock, SteadyClock
from ._dpop import read_proof
from ._exchange import ExchangedToken, Exchanges
from ._failures import Failures
from ._feed import Feed
from ._lease import Lease
from ._refusal import Refusal, no_lease
from ._resource import Resource
from ._signing_keys import SigningKeys
from ._spent_proofs import SpentProofs

_TICK_SECONDS = 0.1
_SWEEP_SECONDS = 60
_READY_POLL_SECONDS = 0.01
_MAX_WATCHES = 65_536


class Verifier:
    """Checks access tokens and API keys for one resource, on one event loop.

    `async with` starts it, waits for its first lease, and closes it.

    Args:
        issuer: The issuer URL, exactly as tokens name it.
        server_url: Where to connect, if not to the issuer.
        client_id: Default: `HALLPASS_CLIENT_ID`.
        client_secret: Default: `HALLPASS_CLIENT_SECRET`.
        name: Names this process in receipts.
        clock: The time in Unix seconds.
    """

    def __init__(
        self,
        issuer: str,
        *,
        server_url: str | None = None,
        client_id: str | None = None,
        client_secret: str | None = None,
        name: str | None = None,
        clock: Clock = time.time,
    ) -> None:
        client_id = client_id or os.environ.get("HALLPASS_CLIENT_ID")
        client_secret = client_secret or os.environ.get("HALLPASS_CLIENT_SECRET")
        if not client_id or not client_secret:
            raise ValueError("Set HALLPASS_CLIENT_ID and HALLPASS_CLIENT_SECRET, or pass client_id and client_secret.")
        self.issuer = issuer
        self._clock = clock
        self._steady = steady = SteadyClock(clock)
        self._failures = failures = Failures(steady)
        self._api = api = Api(server_url or issuer, client_id, client_secret, self._end_lease)
        self._signing_keys = SigningKeys(api, steady, failures)
        self._api_keys = ApiKeys(api, clock, steady, failures)
        self._exchanges = Exchanges(api, clock, failures)
        self._spent_proofs = SpentProofs()
        self._lease = Lease(api, steady, failures, name, on_lapse=lambda: self._cut_watches(lambda _: no_lease()))
        self._feed = Feed(
            api=api,
            lease=self._lease,
            issuer=issuer,
            steady=steady,
            failures=failures,
            on_connect=self._signing_keys.refresh,
            on_resource=self._api_keys.distrust_answers,
            on_change=self._enforce,
        )
        self._watches: dict[asyncio.Future[Refusal], Caller] = {}
        self._tasks: list[asyncio.Task[None]] = []
        self._closing: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        self.start()
        try:
            await self.ready()
        except BaseException:
            await self.close()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    @property
    def has_lease(self) -> bool:
        return self._lease.seconds_left > 0

    @property
    def resource(self) -> Resource:
        """The resource as Hallpass last described it. Raises a 503 `Refusal` until it has."""
        if self._feed.resource is None:
            raise no_lease()
        return self._feed.resource

    def start(self) -> None:
        """Begins to follow the feed, without waiting for it."""
        if not self._tasks and not self._closing:
            self._tasks = [asyncio.create_task(self._feed.follow()), asyncio.create_task(self._keep_time())]

    async def ready(self, timeout_seconds: float = 30) -> None:
        """Waits for a lease. The `TimeoutError` says what stands in the way."""
        deadline = self._steady() + timeout_seconds
        while not self.has_lease:
            if self._closing:
                raise RuntimeError("The verifier is closed.")
            if self._steady() >= deadline:
                raise TimeoutError(f"No lease after {timeout_seconds} s: {self._failures.last}.")
            await asyncio.sleep(_READY_POLL_SECONDS)

    async def verify(self, credential: str) -> Caller:
        """Checks a bearer token or an API key. A bound token needs `verify_dpop`. Raises a `Refusal`."""
        if credential.startswith(API_KEY_PREFIX):
            return await self.verify_api_key(credential)
        self._require_lease()
        caller = await read_access_token(credential, self._signing_keys)
        if caller.key_thumbprint is not None:
            raise Refusal("invalid", "The access token is bound to a key, and is no bearer token.")
        return self.recheck(caller)

    async def verify_dpop(self, token: str, *, method: str, path: str, proofs: Sequence[str]) -> Caller:
        """Checks a token that came under the `DPoP` scheme, and spends its proof. Raises a `Refusal`.

        Args:
            path: As the client sent it, not decoded. A query is ignored.
            proofs: The value of each `DPoP` header.
        """
        self._require_lease()
        caller = self.recheck(await read_access_token(token, self._signing_keys))
        if caller.key_thumbprint is None:
            raise Refusal("invalid", "The access token is bound to no key, and is no DPoP token.")
        proof = read_proof(token, method, path, proofs, addresses=(self.resource.uri, *self.resource.aliases))
        if proof.key_thumbprint != caller.key_thumbprint:
            raise Refusal("invalid", "The access token is bound to another key.")
        self._spent_proofs.spend(proof, self._clock())
        return caller

    async def verify_api_key(self, key: str) -> Caller:
        """Checks the value of `X-API-Key`, where an access token has no place. Raises a `Refusal`."""
        self._require_lease()
        return self.recheck(await self._api_keys.read(key))

    async def exchange(self, subject_token: str, resource: str, scope: str | None = None) -> ExchangedToken:
        """Trades a caller's token for one that `resource` takes (RFC 8693). Every call asks Hallpass.

        Raises an `ExchangeError` if Hallpass refuses, and a 503 `Refusal` if it cannot be asked.
        """
        return await self._exchanges.exchange(subject_token, resource, scope)

    def recheck(self, caller: Caller) -> Caller:
        """Raises a `Refusal` unless a caller that was just verified is still acceptable."""
        self._require_lease()
        if fault := self._fault_of(caller, expired=self._clock() >= caller.expires_at):
            raise fault
        return caller

    @contextmanager
    def watch(self, caller: Caller) -> Iterator[asyncio.Future[Refusal]]:
        """Watches a caller that was just verified, for as long as its stream is open.

        The future's result is a `Refusal`, when the caller is revoked or the lease ends. Expiry alone does not end it.
        """
        ended: asyncio.Future[Refusal] = asyncio.get_running_loop().create_future()
        if len(self._watches) >= _MAX_WATCHES:
            ended.set_result(Refusal("unavailable", "Too many requests are open. Try again shortly."))
        elif refusal := self._fault_of(caller, expired=False) if self.has_lease else no_lease():
            ended.set_result(refusal)
        else:
            self._watches[ended] = caller
        try:
            yield ended
        finally:
            self._watches.pop(ended, None)

    async def close(self) -> None:
        """Stops serving, ends every watch, and gives the lease back so that receipts stop waiting for this process."""
        self._lease.stop()
        self._closing = self._closing or asyncio.create_task(self._shut_down())
        await asyncio.shield(self._closing)

    async def _shut_down(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._lease.release()
        await asyncio.gather(self._signing_keys.settle(), self._api_keys.settle())
        await self._api.close()

    def _end_lease(self) -> None:
        self._lease.end()

    def _require_lease(self) -> None:
        if not self.has_lease:
            raise no_lease()

    def _fault_of(self, caller: Caller, *, expired: bool) -> Refusal | None:
        if caller.issuer != self.issuer:
            return Refusal("invalid", "The credential is from another issuer.")
        if caller.audience != self.resource.uri:
            return Refusal("invalid", "The credential is for another resource.")
        if self.resource.delegated_only and caller.user_stamp is None:
            return Refusal("invalid", "This resource takes only credentials that act for a user.")
        if self.resource.require_dpop and caller.key_thumbprint is None:
            return Refusal("invalid", "This resource takes only tokens that are bound to a key by DPoP.")
        if self.resource.tenants and caller.tenant not in self.resource.tenants:
            return Refusal("invalid", "This resource takes no credentials of this tenant.")
        if expired:
            return Refusal("expired", "The credential has expired.")
        if self._feed.denylist.refuses(caller):
            return Refusal("revoked", "The credential has been revoked.")
        return None

    def _enforce(self, started_over: bool) -> None:
        if started_over:
            self._api_keys.distrust_answers()
        now = self._clock()

        def refusal_of(caller: Caller) -> Refusal | None:
            # A snapshot leaves out expired entries, so it cannot clear a caller that has outlived them.
            outlived = started_over and now >= caller.vouched_until
            fault = self._fault_of(caller, expired=outlived and now >= caller.expires_at)
            if outlived and not fault:
                return Refusal("unavailable", "The API key must be checked again. Reconnect.")
            return fault

        self._cut_watches(refusal_of)

    def _cut_watches(self, refusal_of: Callable[[Caller], Refusal | None]) -> None:
        for ended, caller in self._watches.items():
            if not ended.done() and (refusal := refusal_of(caller)):
                ended.set_result(refusal)

    async def _keep_time(self) -> None:
        swept_at = -math.inf
        while True:
            self._lease.tick()
            self._feed.drop_if_silent()
            if self._steady() - swept_at >= _SWEEP_SECONDS:
                swept_at = self._steady()
                self._feed.denylist.forget_expired(self._clock())
            await asyncio.sleep(min(_TICK_SECONDS, self._lease.seconds_left or _TICK_SECONDS))
