import asyncio
import time
from contextlib import ExitStack

import pytest

from hallpass_verifier import Refusal
from stand_in import ACK, INTROSPECT, JWKS, STREAM, TOKENS, USER_TOKEN, VECTORS, Json, StandIn, until, verdict

SERVICE_TOKEN = TOKENS["a service's token"]
TOKEN_ENTRY = {"kind": "token", "id": "token-1"}


def end_of(watch: asyncio.Future[Refusal]) -> str | None:
    return watch.result().reason if watch.done() else None


async def test_an_entry_is_enforced_by_the_time_it_is_acknowledged(hallpass: StandIn) -> None:
    verifier = await hallpass.ready_verifier()
    user, service = await verifier.verify(USER_TOKEN), await verifier.verify(SERVICE_TOKEN)
    with verifier.watch(user) as watched, verifier.watch(service) as other:
        hallpass.send("a-later-event")
        await hallpass.revoke(kind="grant", id="grant-1")
        assert (end_of(watched), end_of(other)) == ("revoked", None)
    with verifier.watch(user) as late:
        assert end_of(late) == "revoked"
    assert await verdict(verifier, USER_TOKEN) == "revoked"


async def test_a_stream_resumes_from_the_last_heartbeat_and_keeps_the_denylist(hallpass: StandIn) -> None:
    verifier = await hallpass.ready_verifier()
    await hallpass.revoke(**TOKEN_ENTRY)
    hallpass.seq = 20
    hallpass.send("heartbeat", seq=20)
    hallpass.greets = False
    await hallpass.reconnect()
    hallpass.send_ready()
    await hallpass.acknowledged(20)
    assert [call.last_event_id for call in hallpass.calls_to(STREAM)] == [None, "20"]
    assert await verdict(verifier, USER_TOKEN) == "revoked"


async def test_a_snapshot_replaces_denylist_and_position_only_with_its_ready(hallpass: StandIn) -> None:
    hallpass.denylist = [TOKEN_ENTRY]
    verifier = await hallpass.ready_verifier()
    hallpass.greets = False
    await hallpass.reconnect()
    hallpass.send("snapshot", entries=[{"kind": "grant", "id": "grant-1"}])
    hallpass.send("heartbeat", seq=99)
    await hallpass.reconnect()
    assert hallpass.calls_to(STREAM)[-1].last_event_id == "10"
    assert await verdict(verifier, USER_TOKEN) == "revoked"

    hallpass.seq = 3
    hallpass.send("snapshot", entries=[])
    hallpass.send_ready()
    await hallpass.acknowledged(3)
    assert await verdict(verifier, USER_TOKEN) == "accepted"


@pytest.mark.parametrize(
    "entry", [{"kind": "token"}, {**TOKEN_ENTRY, "pad": "x" * 2**23}], ids=["malformed", "oversize"]
)
async def test_an_unreadable_entry_is_not_acknowledged(hallpass: StandIn, entry: Json) -> None:
    await hallpass.ready_verifier()
    hallpass.send("revoked", seq=11, **entry)
    await until(lambda: len(hallpass.calls_to(STREAM)) == 2)
    assert hallpass.calls_to(STREAM)[1].last_event_id == "10"
    assert {ack["seq"] for ack in hallpass.acks} == {10}


async def test_a_silent_stream_is_replaced_and_the_keys_are_fetched_again(hallpass: StandIn) -> None:
    await (await hallpass.ready_verifier()).verify(USER_TOKEN)
    hallpass.now += 16
    await until(lambda: len(hallpass.calls_to(JWKS)) == 2)
    assert len(hallpass.calls_to(STREAM)) == 2


async def test_a_change_to_the_resource_applies_at_once(hallpass: StandIn) -> None:
    verifier = await hallpass.ready_verifier()
    with verifier.watch(await verifier.verify(SERVICE_TOKEN)) as watch:
        hallpass.send("resource", **hallpass.resource | {"delegated_only": True})
        await until(lambda: verifier.resource.delegated_only)
        assert end_of(watch) == "invalid"


@pytest.mark.parametrize("arrival", ["resource", "ready on resuming", "ready after a snapshot"])
@pytest.mark.parametrize(
    ("change", "ends"),
    [
        ({"tenants": ["acme"]}, ["invalid", "invalid", "invalid", None]),
        ({"delegated_only": True}, [None, "invalid", None, None]),
    ],
    ids=["tenants", "delegated_only"],
)
async def test_a_new_rule_ends_only_the_watches_that_it_refuses(
    hallpass: StandIn, arrival: str, change: Json, ends: list[str | None]
) -> None:
    verifier = await hallpass.ready_verifier()
    keys = [hallpass.add_api_key("default"), hallpass.add_api_key("acme", tenant="acme")]
    callers = [await verifier.verify(credential) for credential in (USER_TOKEN, SERVICE_TOKEN, *keys)]
    with ExitStack() as stack:
        watches = [stack.enter_context(verifier.watch(caller)) for caller in callers]
        before = verifier.resource
        hallpass.resource |= change
        if arrival == "resource":
            hallpass.send("resource", **hallpass.resource)
        else:
            hallpass.greets = arrival == "ready after a snapshot"
            await hallpass.reconnect()
            if not hallpass.greets:
                hallpass.send_ready()
        await until(lambda: verifier.resource is not before)
        assert [end_of(watch) for watch in watches] == ends


async def test_a_malformed_tenants_is_not_read_as_all_tenants(
    hallpass: StandIn, caplog: pytest.LogCaptureFixture
) -> None:
    hallpass.resource["tenants"] = "acme"
    verifier = hallpass.verifier()
    verifier.start()
    await until(lambda: "tenants must be" in caplog.text)
    assert await verdict(verifier, USER_TOKEN) == "unavailable"


async def test_a_watch_outlives_its_token_until_the_feed_starts_over(hallpass: StandIn) -> None:
    verifier = await hallpass.ready_verifier()
    brief, lasting = await verifier.verify(TOKENS["exp in one second"]), await verifier.verify(USER_TOKEN)
    with verifier.watch(brief) as watch, verifier.watch(lasting) as unexpired:
        hallpass.now += 2
        await hallpass.revoke(kind="token", id="other")
        assert end_of(watch) is None
        await hallpass.reconnect()
        await until(watch.done)
        assert (end_of(watch), end_of(unexpired)) == ("expired", None)


async def test_a_lease_counts_only_once_the_position_has_reached_the_answers_seq(hallpass: StandIn) -> None:
    hallpass.greets = False
    verifier = hallpass.verifier()
    verifier.start()
    await hallpass.reconnect()
    hallpass.send("snapshot", entries=[])
    for seq in (7, 8):
        hallpass.send("ready", seq=seq, resource=hallpass.resource)
        await hallpass.acknowledged(seq)
    assert await verdict(verifier, USER_TOKEN) == "unavailable"
    hallpass.failures[ACK] = 500
    hallpass.send("heartbeat", seq=10)
    await verifier.ready(10)
    assert await verdict(verifier, USER_TOKEN) == "accepted"


async def test_a_lease_runs_from_when_it_was_asked_for_lapses_and_comes_back(hallpass: StandIn) -> None:
    release = hallpass.hold(ACK)
    verifier = hallpass.verifier()
    verifier.start()
    await hallpass.acknowledged(10)
    hallpass.failures[ACK] = 500
    hallpass.now += 40
    release()
    await verifier.ready(10)
    with verifier.watch(await verifier.verify(USER_TOKEN)) as watch:
        hallpass.now += 21
        assert await verdict(verifier, USER_TOKEN) == "unavailable"
        assert await verdict(verifier, "garbage") == "unavailable"
        await until(lambda: end_of(watch) == "unavailable")
    hallpass.failures.clear()
    await verifier.ready(10)
    assert await verdict(verifier, USER_TOKEN) == "accepted"


async def test_the_lease_is_renewed_after_a_third_of_its_length(hallpass: StandIn) -> None:
    await hallpass.ready_verifier(name="files on web-1")
    hallpass.greets = False
    hallpass.now += 21
    await until(lambda: len(hallpass.acks) == 2)
    assert hallpass.acks[1] == {"instance": hallpass.acks[0]["instance"], "name": "files on web-1", "seq": 10}


async def test_a_later_acknowledgement_covers_those_that_waited(hallpass: StandIn) -> None:
    verifier = await hallpass.ready_verifier()
    release = hallpass.hold(ACK)
    with verifier.watch(await verifier.verify(USER_TOKEN)) as watch:
        await hallpass.revoke(kind="token", id="other")
        hallpass.send("revoked", seq=12, kind="token", id="another")
        hallpass.send("revoked", seq=13, **TOKEN_ENTRY)
        await until(watch.done)
    release()
    await hallpass.acknowledged(13)
    assert [ack["seq"] for ack in hallpass.acks] == [10, 11, 13]


async def test_a_401_ends_the_lease_and_an_answer_under_way_does_not_revive_it(hallpass: StandIn) -> None:
    verifier = await hallpass.ready_verifier()
    release = hallpass.hold(ACK)
    with verifier.watch(await verifier.verify(USER_TOKEN)) as watch:
        await hallpass.revoke(kind="token", id="other")
        hallpass.failures = {INTROSPECT: 401, ACK: 500}
        assert await verdict(verifier, hallpass.add_api_key("key-1")) == "unavailable"
        assert end_of(watch) == "unavailable"
    release()
    await until(lambda: len(hallpass.acks) == 3)
    assert not verifier.has_lease


async def test_close_stops_serving_then_releases_the_lease(hallpass: StandIn) -> None:
    verifier = await hallpass.ready_verifier()
    release = hallpass.hold(ACK)
    with verifier.watch(await verifier.verify(USER_TOKEN)) as watch:
        await hallpass.revoke(kind="token", id="other")
        closing = asyncio.create_task(verifier.close())
        await until(lambda: end_of(watch) == "unavailable")
    release()
    await closing
    assert hallpass.calls[-1][:2] == ("DELETE", f"{ACK}/{hallpass.acks[0]['instance']}")
    assert await verdict(verifier, USER_TOKEN) == "unavailable"


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"client_secret": "hunter2"}, "401; check the resource's client id and secret"),
        ({"issuer": "https://other.example.com"}, "the server's issuer is https://auth.example.com"),
    ],
)
async def test_wrong_settings_are_named_and_the_secret_is_not(
    hallpass: StandIn, caplog: pytest.LogCaptureFixture, options: Json, advice: str
) -> None:
    verifier = hallpass.verifier(**options)
    verifier.start()
    await until(lambda: advice in caplog.text)
    with pytest.raises(TimeoutError, match=advice):
        await verifier.ready(0)
    assert "hunter2" not in caplog.text
    assert "s3cret" not in caplog.text


async def test_credentials_default_to_the_environment(hallpass: StandIn, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("HALLPASS_CLIENT_ID", "resource")
    monkeypatch.setenv("HALLPASS_CLIENT_SECRET", "s3cret")
    assert (await hallpass.ready_verifier(client_id=None, client_secret=None)).has_lease
    monkeypatch.delenv("HALLPASS_CLIENT_SECRET")
    with pytest.raises(ValueError, match="HALLPASS_CLIENT_SECRET"):
        hallpass.verifier(client_secret=None)


async def test_new_kids_share_one_fetch_and_meet_the_entries_that_came_meanwhile(hallpass: StandIn) -> None:
    hallpass.jwks = {"keys": VECTORS["jwks"]["keys"][:1]}
    verifier = await hallpass.ready_verifier()
    await verifier.verify(USER_TOKEN)
    hallpass.jwks = VECTORS["jwks"]
    hallpass.now += 2
    release = hallpass.hold(JWKS)
    verdicts = asyncio.gather(*(verdict(verifier, TOKENS[name]) for name in ("RS256", "EdDSA", "unknown kid")))
    await hallpass.revoke(kind="key", id="key-eddsa")
    release()
    assert await verdicts == ["accepted", "revoked", "invalid"]
    assert len(hallpass.calls_to(JWKS)) == 2


async def test_keys_are_fetched_at_most_once_a_second_and_a_failed_fetch_is_an_outage(hallpass: StandIn) -> None:
    started_at = time.monotonic()
    verifier = await hallpass.ready_verifier()
    await verifier.verify(USER_TOKEN)
    hallpass.failures[JWKS] = 500
    assert await verdict(verifier, TOKENS["unknown kid"]) == "unavailable"
    assert time.monotonic() - started_at > 0.99
    assert await verdict(verifier, USER_TOKEN) == "accepted"
