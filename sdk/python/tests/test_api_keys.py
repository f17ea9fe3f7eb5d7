import asyncio

import pytest

from stand_in import INTROSPECT, Json, StandIn, api_key, until, verdict


async def test_simultaneous_requests_share_one_call_whose_answer_lasts_60_s(hallpass: StandIn) -> None:
    verifier = await hallpass.ready_verifier()
    key = hallpass.add_api_key("key-1")
    callers = await asyncio.gather(verifier.verify(key), verifier.verify(key))
    assert [caller.subject for caller in callers] == ["user-1", "user-1"]
    hallpass.api_keys.clear()
    # The stream stays quiet after the jump, so that no snapshot clears the cache.
    hallpass.greets = False
    hallpass.now += 45
    assert await verdict(verifier, key) == "accepted"
    assert len(hallpass.calls_to(INTROSPECT)) == 1
    await until(lambda: len(hallpass.acks) == 2)
    hallpass.now += 16
    await verifier.ready(10)
    assert await verdict(verifier, key) == "invalid"


async def test_a_request_that_gives_up_leaves_the_shared_call_running(hallpass: StandIn) -> None:
    verifier = await hallpass.ready_verifier()
    key = hallpass.add_api_key("key-1")
    release = hallpass.hold(INTROSPECT)
    impatient, patient = (asyncio.create_task(verdict(verifier, key)) for _ in range(2))
    await until(lambda: hallpass.calls_to(INTROSPECT))
    impatient.cancel()
    release()
    assert await patient == "accepted"


@pytest.mark.parametrize(
    "entry",
    [
        {"kind": "api_key", "id": "key-1"},
        {"kind": "user", "id": "user-1", "stamp": 4},
        {"kind": "tenant", "id": "default", "stamp": 1},
    ],
)
async def test_an_entry_refuses_a_cached_key(hallpass: StandIn, entry: Json) -> None:
    verifier = await hallpass.ready_verifier()
    key = hallpass.add_api_key("key-1")
    with verifier.watch(await verifier.verify(key)) as watch:
        await hallpass.revoke(**entry)
        assert watch.done()
    assert await verdict(verifier, key) == "revoked"
    assert len(hallpass.calls_to(INTROSPECT)) == 1


async def test_a_cached_key_is_asked_about_again_after_the_feed_starts_over(hallpass: StandIn) -> None:
    verifier = await hallpass.ready_verifier()
    key = hallpass.add_api_key("key-1")
    await verifier.verify(key)
    hallpass.api_keys.clear()
    await hallpass.reconnect()
    await until(lambda: len(hallpass.acks) == 2)
    assert await verdict(verifier, key) == "invalid"


async def test_expiry_audience_and_delegated_only_apply_to_keys(hallpass: StandIn) -> None:
    hallpass.resource["delegated_only"] = True
    verifier = await hallpass.ready_verifier()
    keys = [
        hallpass.add_api_key("user"),
        hallpass.add_api_key("expired", exp=hallpass.now),
        hallpass.add_api_key("elsewhere", aud="https://other.example.com"),
        hallpass.add_api_key("service", stamp=None, client_id="client-1", client_stamp=0),
    ]
    assert [await verdict(verifier, key) for key in keys] == ["accepted", "expired", "invalid", "invalid"]


async def test_tenants_applies_to_keys_known_ones_too(hallpass: StandIn) -> None:
    hallpass.resource["tenants"] = ["acme"]
    verifier = await hallpass.ready_verifier()
    keys = [hallpass.add_api_key("acme", tenant="acme"), hallpass.add_api_key("default")]
    assert [await verdict(verifier, key) for key in keys] == ["accepted", "invalid"]
    hallpass.send("resource", **hallpass.resource | {"tenants": ["default"]})
    await until(lambda: "default" in verifier.resource.tenants)
    assert [await verdict(verifier, key) for key in keys] == ["invalid", "accepted"]
    assert len(hallpass.calls_to(INTROSPECT)) == 4


async def test_a_malformed_key_costs_no_call_and_a_wrong_one_costs_one(hallpass: StandIn) -> None:
    verifier = await hallpass.ready_verifier()
    for key in ["hp_key_short", api_key(1) + "x", api_key(1) + "\n", api_key("é"), api_key(1), api_key(1)]:
        assert await verdict(verifier, key) == "invalid"
    assert len(hallpass.calls_to(INTROSPECT)) == 1


async def test_unproven_keys_get_20_calls_a_second_and_do_not_crowd_out_a_proven_one(hallpass: StandIn) -> None:
    verifier = await hallpass.ready_verifier()
    good = hallpass.add_api_key("good")
    await verifier.verify(good)
    hallpass.now += 2
    await hallpass.reconnect()
    await until(lambda: len(hallpass.acks) == 2)
    verdicts = await asyncio.gather(*(verdict(verifier, key) for key in [*map(api_key, range(21)), good]))
    assert verdicts == ["invalid"] * 20 + ["rate_limited", "accepted"]
    hallpass.now += 2
    assert await verdict(verifier, api_key(20)) == "invalid"


async def test_a_failed_call_is_an_outage_and_is_not_remembered(
    hallpass: StandIn, caplog: pytest.LogCaptureFixture
) -> None:
    verifier = await hallpass.ready_verifier()
    key = hallpass.add_api_key("key-1")
    hallpass.failures[INTROSPECT] = 500
    assert await verdict(verifier, key) == "unavailable"
    hallpass.failures.clear()
    assert await verdict(verifier, key) == "accepted"
    assert caplog.messages == ["checking an API key failed: Hallpass answered 500"]
