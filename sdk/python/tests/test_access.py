import asyncio
import json

import pytest

from hallpass_verifier import Caller
from stand_in import ACK, INTROSPECT, TOKENS, USER_TOKEN, VECTORS, StandIn, api_key, until, verdict

GROUPS = ("ops", "acme/on%20call%2Fweb")
RESOURCE_ENTRY = {"kind": "resource", "id": VECTORS["resource"]["uri"], "reason": "access_changed"}
USER_ENTRY = {"kind": "user", "id": "user-1", "stamp": 4, "reason": "access_changed"}
CREDENTIALS = "check the resource's client id and secret"


def unsupported(description: object) -> str:
    return json.dumps({"error": "unsupported_subscriber", "error_description": description})


async def test_tokens_and_api_keys_have_their_groups_still_encoded(hallpass: StandIn) -> None:
    verifier = await hallpass.ready_verifier()
    keys = [hallpass.add_api_key("some", groups=GROUPS, group_ids=1), hallpass.add_api_key("none")]
    callers = [await verifier.verify(each) for each in (TOKENS["groups"], USER_TOKEN, *keys)]
    assert [caller.groups for caller in callers] == [GROUPS, (), GROUPS, ()]


async def test_malformed_groups_make_a_key_invalid(hallpass: StandIn) -> None:
    verifier = await hallpass.ready_verifier()
    malformed: list[object] = [None, "", "ops", {}, ["ops", 1], [None]]
    for index, groups in enumerate(malformed):
        key = hallpass.add_api_key(f"key-{index}")
        hallpass.api_keys[key]["groups"] = groups
        assert await verdict(verifier, key) == "invalid"


async def test_a_caller_made_by_hand_needs_no_groups(hallpass: StandIn) -> None:
    verified = await (await hallpass.ready_verifier()).verify(TOKENS["groups"])
    assert Caller(**{name: value for name, value in vars(verified).items() if name != "groups"}).groups == ()


async def test_a_resource_entry_is_acknowledged_and_refuses_nothing(hallpass: StandIn) -> None:
    verifier = await hallpass.ready_verifier()
    with verifier.watch(await verifier.verify(USER_TOKEN)) as watch:
        await hallpass.revoke(**RESOURCE_ENTRY)
        assert not watch.done()
    assert await verdict(verifier, USER_TOKEN) == "accepted"


async def test_a_resource_event_before_ready_cuts_streams_before_the_next_acknowledgement(hallpass: StandIn) -> None:
    verifier = await hallpass.ready_verifier()
    acknowledged_at_cut = []
    with verifier.watch(await verifier.verify(USER_TOKEN)) as watch:
        watch.add_done_callback(lambda _: acknowledged_at_cut.append(hallpass.acks[-1]["seq"]))
        hallpass.greets = False
        await hallpass.reconnect()
        hallpass.send("resource", **hallpass.resource | {"tenants": ["acme"]})
        await hallpass.revoke(**RESOURCE_ENTRY)
    assert acknowledged_at_cut == [10]
    assert await verdict(verifier, USER_TOKEN) == "invalid"


async def test_an_unchanged_resource_event_makes_good_and_wrong_keys_be_asked_about_again(hallpass: StandIn) -> None:
    verifier = await hallpass.ready_verifier()
    keys = [hallpass.add_api_key("good"), api_key("wrong")]
    assert [await verdict(verifier, key) for key in keys] == ["accepted", "invalid"]
    for label in ("good", "wrong"):
        hallpass.add_api_key(label, stamp=4)
    hallpass.send("resource", **hallpass.resource)
    await hallpass.revoke(**USER_ENTRY)
    assert [await verdict(verifier, key) for key in keys] == ["accepted", "accepted"]


@pytest.mark.parametrize("active", [True, False])
async def test_a_resource_event_voids_an_answer_under_way(hallpass: StandIn, active: bool) -> None:
    verifier = await hallpass.ready_verifier()
    key = hallpass.add_api_key("key-1", active=active)
    release = hallpass.hold(INTROSPECT)
    earlier = asyncio.create_task(verdict(verifier, key))
    await until(lambda: hallpass.calls_to(INTROSPECT))
    hallpass.add_api_key("key-1", stamp=4)
    hallpass.send("resource", **hallpass.resource)
    await hallpass.revoke(**USER_ENTRY)
    later = asyncio.create_task(verdict(verifier, key))
    release()
    assert [await earlier, await later, await verdict(verifier, key)] == ["accepted"] * 3
    assert len(hallpass.calls_to(INTROSPECT)) == 2


async def test_a_key_whose_answer_is_voided_three_times_is_unavailable(hallpass: StandIn) -> None:
    verifier = await hallpass.ready_verifier()
    release = hallpass.hold(INTROSPECT)
    outcome = asyncio.create_task(verdict(verifier, hallpass.add_api_key("key-1")))
    for _ in range(3):
        await until(lambda: hallpass.calls_to(INTROSPECT))
        hallpass.calls.clear()
        hallpass.send("resource", **hallpass.resource)
        await hallpass.revoke(**RESOURCE_ENTRY)
        release()
        release = hallpass.hold(INTROSPECT)
    assert await outcome == "unavailable"


@pytest.mark.parametrize("event", ["ready", "resource"])
async def test_an_event_may_have_2_mb_with_rules_and_contact(
    hallpass: StandIn, caplog: pytest.LogCaptureFixture, event: str
) -> None:
    verifier = await hallpass.ready_verifier()
    large = hallpass.resource | {"name": "Large", "rules": [{"pad": "x" * 2**21}], "contact": "ops"}
    hallpass.send(event, **({"seq": 10, "resource": large} if event == "ready" else large))
    await until(lambda: verifier.resource.name == "Large" or caplog.messages)
    assert caplog.messages == []


async def test_unsupported_subscriber_ends_the_lease_and_says_why_until_the_rules_are_removed(
    hallpass: StandIn, caplog: pytest.LogCaptureFixture
) -> None:
    verifier = await hallpass.ready_verifier()
    with verifier.watch(await verifier.verify(USER_TOKEN)) as watch:
        hallpass.failures[ACK] = 401
        hallpass.failure_body = unsupported("Remove the rules.")
        await hallpass.revoke(**RESOURCE_ENTRY)
        await until(lambda: caplog.messages)
        assert watch.done()
    assert await verdict(verifier, USER_TOKEN) == "unavailable"
    assert caplog.messages == ["acknowledging failed: Hallpass answered 401; Remove the rules"]
    hallpass.failures.clear()
    await verifier.ready(10)
    assert await verdict(verifier, USER_TOKEN) == "accepted"


@pytest.mark.parametrize(
    ("body", "advice"),
    [
        (unsupported("Remove the rules."), "Remove the rules"),
        (unsupported("a\nb\x1bc\x85d\u2028e\u202ef"), "a b c d e f"),
        (unsupported("x" * 5000), "x" * 500),
        (unsupported(1), "unsupported_subscriber"),
        (json.dumps({"error": "invalid_client", "error_description": "No."}), CREDENTIALS),
        ("<html>", CREDENTIALS),
    ],
    ids=["a description", "control characters", "a long description", "no description", "another error", "no JSON"],
)
async def test_the_start_up_error_for_a_401(
    hallpass: StandIn, caplog: pytest.LogCaptureFixture, body: str, advice: str
) -> None:
    hallpass.failures[ACK] = 401
    hallpass.failure_body = body
    verifier = hallpass.verifier()
    verifier.start()
    await until(lambda: caplog.messages)
    with pytest.raises(TimeoutError) as raised:
        await verifier.ready(0)
    assert str(raised.value) == f"No lease after 0 s: acknowledging failed: Hallpass answered 401; {advice}."
