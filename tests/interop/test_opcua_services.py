"""The subscription, attribute and discovery services against OPC UA Parts 4 and 8, request by request."""

import asyncio
import contextlib
import itertools

import pytest
from asyncua import Client, ua
from harness import WAIT_LIMIT, Gateway, WsMachine, real, until
from opcua_harness import INSECURE, anonymous, encrypted, node, node_id, plain, read, reads, status, subscribe, trust
from opcua_subscriber import SERVER, Link, Subscriber, event_filter, names, service, subscriber

BOTTLES, KIND, PRODUCT = "filler.WS_Tot_Bottles", "filler.WS_Bottle_Type", "filler.EX_Product"
STATE, SPEED = "filler.PackML.Status.StateCurrent", "filler.PackML.Status.CurMachSpeed"
TIMES = "filler.PackML.Admin.StateCumulativeTime"
OVERFLOW, SEMANTICS_CHANGED = 0x480, 0x4000
IDS = ua.ObjectIds


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    folder, filler = tmp_path_factory.mktemp("plant"), WsMachine()
    keys = 'hostnames = ["localhost", "gateway.example"]\n'
    (folder / "packgate.toml").write_text(INSECURE + keys + filler.section())
    started = Gateway(folder, "run", "packgate.toml")
    try:
        started.wait_ready()
        yield started, filler, dict(filler.values)
    finally:
        started.stop()
        filler.stop()
    assert "panicked" not in started.log()


@pytest.fixture
def machine(plant):
    return plant[1]


@pytest.fixture
def gateway(plant):
    """One gateway for all tests here, with its machine as it was at the start."""
    started, filler, values = plant
    filler.values, filler.on = dict(values), True

    async def settled():
        async with anonymous(started) as client:
            for path, value in {BOTTLES: 41169, KIND: 1, PRODUCT: "Pils", STATE: 6, SPEED: 850}.items():
                await reads(client, path, value)
            await reads(client, "filler.PackML.Admin.MachDesignSpeed", 900)

    asyncio.run(settled())
    return started


async def count(client, machine, *values):
    """Steps the counter, so that the gateway has read each value."""
    for value in values:
        machine.values[50005] = value
        await reads(client, BOTTLES, value)


def deadband(kind, width, trigger="StatusValue"):
    return ua.DataChangeFilter(ua.DataChangeTrigger[trigger], ua.DeadbandType[kind], width)


async def test_an_item_reports_by_its_monitoring_mode(gateway, machine):
    async with subscriber(gateway) as sub:
        for name, mode in [("disabled", "Disabled"), ("sampling", "Sampling"), ("paused", "Reporting")]:
            await sub.add(name, BOTTLES, mode=mode)
        await sub.add("steady", STATE)
        await sub.sees("steady", 6)
        await sub.sees("paused", 41169)
        await sub.set_mode("Disabled", "steady")
        await count(sub.client, machine, 41170)
        # Disabling drops what is queued.
        await sub.set_mode("Disabled", "paused")
        await count(sub.client, machine, 41171)
        await sub.drain()
        assert [len(sub.got[name]) for name in sub.items] == [0, 0, 1, 1]
        await sub.set_mode("Reporting", *sub.items)
        await sub.drain()
        assert [sub.values(name) for name in sub.items] == [[41171], [41169, 41170, 41171], [41169, 41171], [6, 6]]

        assert names(await service(sub.client, "SetPublishingMode", False, [sub.id, 0])) == [
            "Good",
            "BadSubscriptionIdInvalid",
        ]
        await count(sub.client, machine, 41172, 41173)
        await sub.drain()
        assert sub.values("disabled") == [41171]
        await service(sub.client, "SetPublishingMode", True, [sub.id])
        await sub.publish_until(lambda: sub.values("disabled"), [41171, 41172, 41173])


async def test_a_full_queue_drops_the_right_end_and_marks_the_gap(gateway, machine):
    async with subscriber(gateway) as sub:
        for name, queue, oldest in [("0", 0, True), ("1", 1, False), ("old", 3, True), ("new", 3, False)]:
            await sub.add(name, BOTTLES, queue=queue, discard_oldest=oldest)
        await sub.add("shrunk", BOTTLES)
        await sub.add("huge", BOTTLES, queue=2**32 - 1)
        assert [item.RevisedQueueSize for item in sub.items.values()] == [1, 1, 3, 3, 100, 1000]
        await sub.drain()
        sub.got.clear()
        await count(sub.client, machine, *range(41170, 41175))
        await asyncio.sleep(0.2)
        smaller = ua.MonitoredItemModifyRequest(*sub.ids("shrunk"), ua.MonitoringParameters(4, 0, None, 2, True))
        await sub.ask("ModifyMonitoredItems", ua.TimestampsToReturn.Both, [smaller])
        await sub.drain()
        assert {name: [(plain(it) - 41170, it.StatusCode.value) for it in got] for name, got in sub.got.items()} == {
            "0": [(4, 0)],
            "1": [(4, 0)],
            "old": [(2, OVERFLOW), (3, 0), (4, 0)],
            "new": [(0, 0), (1, 0), (4, OVERFLOW)],
            "shrunk": [(3, OVERFLOW), (4, 0)],
            "huge": [(step, 0) for step in range(5)],
        }


async def test_deadbands_and_triggers_also_for_a_client_that_starts_while_the_machine_is_off(gateway, machine):
    down = "BadNoCommunication"
    async with subscriber(gateway) as sub:
        machine.on = False
        await reads(sub.client, SPEED, down)
        assert await sub.add("percent", SPEED, deadband("Percent", 10)) == "Good"
        assert await sub.add("absolute", SPEED, deadband("Absolute", 20)) == "Good"
        assert await sub.add("status", SPEED, deadband("None_", 0, "Status")) == "Good"
        assert await sub.add("stamp", SPEED, deadband("None_", 0, "StatusValueTimestamp")) == "Good"
        machine.on = True
        await sub.sees("stamp", 850)
        await reads(sub.client, "filler.PackML.Admin.MachDesignSpeed", 900)
        # A drift counts from the last value reported, and a step of just the width is within the band.
        for speed in (840, 830, 829, 760, 759):
            machine.values[401] = real(speed)
            await sub.sees("stamp", speed)
        await sub.drain()
        seen = {name: [it for it in sub.values(name) if it != "BadWaitingForInitialData"] for name in sub.items}
        assert seen == {
            "percent": [down, 850, 759],
            "absolute": [down, 850, 829, 760],
            "status": [down, 850],
            "stamp": [down, 850, 840, 830, 829, 760, 759],
        }
        sub.got.clear()
        machine.values[403] = real(100)
        await reads(sub.client, "filler.PackML.Admin.MachDesignSpeed", 100)
        assert (await read(sub.client, f"{SPEED}.EURange")).High == 100
        for speed in (740, 720):
            machine.values[401] = real(speed)
            await sub.sees("percent", speed)
        await sub.drain()
        for name in ("percent", "stamp"):
            flags = [it.StatusCode.value & SEMANTICS_CHANGED for it in sub.got[name]]
            assert (flags[0], any(flags[1:])) == (SEMANTICS_CHANGED, False), name


async def test_a_wrong_item_or_id_is_refused_with_its_own_status(gateway):
    async with subscriber(gateway) as sub:
        cases = [
            ("filler.Nothing", None, "BadNodeIdUnknown"),
            ("filler", None, "BadAttributeIdInvalid"),
            (PRODUCT, deadband("Absolute", 1), "BadFilterNotAllowed"),
            (SPEED, deadband("Percent", 101), "BadDeadbandFilterInvalid"),
            (SPEED, deadband("Absolute", -1), "BadDeadbandFilterInvalid"),
            (SPEED, deadband("Absolute", float("nan")), "BadDeadbandFilterInvalid"),
            (BOTTLES, deadband("Percent", 5), "BadDeadbandFilterInvalid"),
            (SPEED, ua.AggregateFilter(), "BadMonitoredItemFilterUnsupported"),
            (BOTTLES, event_filter(["Message"]), "BadAttributeIdInvalid"),
            ("filler.Counters", event_filter(["Message"]), "BadNotReadable"),
            (SERVER, event_filter([]), "BadEventFilterInvalid"),
        ]
        found = [await sub.add(str(number), *case[:2]) for number, case in enumerate(cases)]
        assert found == [case[2] for case in cases]
        assert await sub.add("range", TIMES, index_range="2:1") == "BadIndexRangeInvalid"
        assert names(await sub.ask("DeleteMonitoredItems", [999])) == ["BadMonitoredItemIdInvalid"]
        assert await status(sub.ask("DeleteMonitoredItems", [])) == "BadNothingToDo"
        async with anonymous(gateway) as other:
            assert await status(other.uaclient.publish([])) == "BadNoSubscription"
            assert await status(service(other, "DeleteMonitoredItems", sub.id, [1])) == "BadSubscriptionIdInvalid"
            assert names(await service(other, "DeleteSubscriptions", [sub.id])) == ["BadSubscriptionIdInvalid"]


async def test_a_triggering_item_releases_what_its_linked_items_have_sampled(gateway, machine):
    async with subscriber(gateway) as sub:
        await sub.add("trigger", KIND)
        await sub.add("linked", BOTTLES, mode="Sampling", queue=1)
        await sub.add("disabled", BOTTLES, mode="Disabled")
        await sub.drain()
        links = await sub.ask("SetTriggering", *sub.ids("trigger"), [*sub.ids("linked", "disabled"), 999], [998])
        assert names(links.AddResults) == ["Good", "Good", "BadMonitoredItemIdInvalid"]
        assert names(links.RemoveResults) == ["BadMonitoredItemIdInvalid"]

        async def step(bottles, kind):
            await count(sub.client, machine, bottles)
            await sub.drain()
            assert bottles not in sub.values("linked")
            machine.values[30003] = kind
            await reads(sub.client, KIND, kind)
            await sub.drain()

        await step(41170, 2)
        await sub.set_mode("Sampling", "trigger")
        await step(41171, 3)
        await sub.ask("SetTriggering", *sub.ids("trigger"), [], sub.ids("linked"))
        await step(41172, 4)
        assert [sub.values(name) for name in sub.items] == [[1, 2], [41170, 41171], []]


async def test_a_quiet_subscription_lives_on_keep_alives_and_ends_only_without_requests(gateway):
    async with subscriber(gateway, interval=50, lifetime=60, keep_alive=4) as sub:
        first = (await sub.publish()).NotificationMessage
        assert (first.SequenceNumber, first.NotificationData or []) == (1, [])
        await sub.add("state", STATE)
        await sub.sees("state", 6)
        # Twenty keep-alives outlast the lifetime. Each names the next number without using it.
        assert {(await sub.publish()).NotificationMessage.SequenceNumber for _ in range(20)} == {2}
        await asyncio.sleep(0.5)
        await sub.publish()
        assert sub.statuses == []
        revised = await sub.ask("ModifySubscription", 0, 1, 2, 0, 0)
        assert (revised.RevisedPublishingInterval, revised.RevisedLifetimeCount) == (50, 6)

        async def after_a_pause():
            await asyncio.sleep(1)
            await sub.publish()
            return sub.statuses

        await until(after_a_pause, ["BadTimeout"])
        assert await status(sub.publish()) == "BadNoSubscription"
        for interval in (float("nan"), -1, 1e300):
            made = (await Subscriber.create(sub.client, interval, 2**32 - 1, 2**32 - 1)).revised
            assert 50 <= made.RevisedPublishingInterval <= 3_600_000
            assert made.RevisedLifetimeCount >= 3 * made.RevisedMaxKeepAliveCount > 0
            assert made.RevisedLifetimeCount * made.RevisedPublishingInterval <= 24 * 3_600_000


async def test_messages_are_split_kept_until_acknowledged_and_resent(gateway, machine):
    async with subscriber(gateway, most=2) as sub:
        for name in "abcde":
            await sub.add(name, BOTTLES)
        results = [await sub.publish(acknowledge=False) for _ in range(3)]
        assert [result.MoreNotifications for result in results] == [True, True, False]
        assert results[-1].AvailableSequenceNumbers == [1, 2, 3]
        assert await sub.client.uaclient.session.republish(sub.id, 2) == results[1].NotificationMessage
        acks = [ua.SubscriptionAcknowledgement(*it) for it in [(sub.id, 2), (sub.id, 9), (0, 1)]]
        result = (await sub.client.uaclient.publish(acks)).Parameters
        assert names(result.Results) == ["Good", "BadSequenceNumberUnknown", "BadSubscriptionIdInvalid"]
        assert result.AvailableSequenceNumbers == [1, 3]
        assert await status(sub.client.uaclient.session.republish(sub.id, 2)) == "BadMessageNotAvailable"

        server = sub.client.nodes.server
        assert await server.call_method("0:GetMonitoredItems", ua.UInt32(sub.id)) == [sub.ids(*"abcde"), [*range(5)]]
        await sub.set_mode("Sampling", "e")
        await server.call_method("0:ResendData", ua.UInt32(sub.id))
        await sub.drain()
        assert [len(sub.got[name]) for name in "abcde"] == [2, 2, 2, 2, 1]


@pytest.mark.parametrize("ending", ["stays", "closes", "times out"])
async def test_a_transfer_hands_over_what_was_under_way_and_what_was_queued(gateway, machine, ending):
    await trust(gateway)
    first = await encrypted(gateway, "viewer")
    first.session_timeout = 1 if ending == "times out" else first.session_timeout
    async with await encrypted(gateway, "viewer") as second, await encrypted(gateway, "operator") as stranger:
        await first.connect_sessionless()
        await first.create_session()
        await first.activate_session("viewer", "secret")
        sub = await Subscriber.create(first)
        await sub.add("bottles", BOTTLES)
        await sub.add("state", STATE)
        await sub.add("events", SERVER, event_filter(["Message"]))
        lost = (await sub.publish(acknowledge=False)).NotificationMessage.SequenceNumber
        sub.got.clear()
        if ending == "closes":
            await first.uaclient.close_session(False)
        elif ending == "times out":
            await asyncio.sleep(first.session_timeout / 1000 + 2)
            assert await status(read(first, STATE)) == "BadSessionIdInvalid"
        await count(second, machine, 41170, 41171)
        for code, state in [(1, 2), (128, 6)]:
            machine.values[300] = code
            await reads(second, STATE, state)
        for other in (stranger, anonymous(gateway)):
            async with contextlib.nullcontext() if other is stranger else other:
                [refused] = await service(other, "TransferSubscriptions", [sub.id], False)
                assert refused.StatusCode.name == "BadUserAccessDenied"
        [result] = await service(second, "TransferSubscriptions", [sub.id], False)
        assert (result.StatusCode.name, result.AvailableSequenceNumbers) == ("Good", [lost])
        if ending == "stays":
            await sub.publish()
            assert sub.statuses == ["GoodSubscriptionTransferred"]
        first.disconnect_socket()
        sub.client = second
        sub.take(await second.uaclient.session.republish(sub.id, lost))
        await sub.drain()
        assert (sub.values("bottles"), sub.values("state")) == ([41169, 41170, 41171], [6, 2, 6])
        assert len(sub.got["events"]) == 2
        async with await encrypted(gateway, "viewer") as sub.client:
            await service(sub.client, "TransferSubscriptions", [sub.id], True)
            await sub.publish_until(lambda: sub.values("state"), [6, 2, 6, 6])


@pytest.mark.parametrize("fault", ["cut", "silence"])
async def test_asyncua_loses_no_change_or_event_when_its_link_breaks(gateway, machine, fault):
    await trust(gateway)
    with contextlib.closing(Link(gateway.port("opcua"))) as link:
        client = Client(link.url, auto_reconnect=True)
        secured = await encrypted(gateway, "viewer")
        client.application_uri, client.security_policy = secured.application_uri, secured.security_policy
        client.uaclient.set_security(secured.security_policy)
        client.set_user("viewer")
        client.set_password("secret")
        async with client, anonymous(gateway) as witness:
            recorder = await subscribe(client, BOTTLES)
            await (await client.create_subscription(50, recorder)).subscribe_events()
            await recorder.sees(BOTTLES, 41169)
            values = itertools.count(41170)
            for rounds in (1, 2):
                getattr(link, fault)()
                for code, state in [(1, 2), (128, 6)]:
                    machine.values[300] = code
                    await count(witness, machine, next(values), last := next(values))
                    await reads(witness, STATE, state)
                await recorder.sees(BOTTLES, last)
                await until(lambda: len(recorder.events), 2 * rounds)
            assert recorder.values[BOTTLES] == list(range(41169, last + 1))


async def test_an_unchanged_value_keeps_its_source_time_stamp_and_is_not_sent_again(gateway, machine):
    steady = [KIND, PRODUCT, STATE, SPEED, "filler.Online", "filler.WS_Cur_Mode", "filler.WS_Not_Of_Fail_Code"]
    steady += [f"filler.PackML.Admin.{name}" for name in ("Alarm", "ProdDefectiveCount", "StopReason")]
    steady += ["filler.PackML.BaseStateMachine.CurrentState", "filler.Orders.Active.Id", "filler.Identification.Model"]
    async with subscriber(gateway) as sub:

        async def stamps():
            values = await sub.client.read_attributes([node(sub.client, path) for path in steady])
            return {path: value.SourceTimestamp for path, value in zip(steady, values, strict=True)}

        before = await stamps()
        for path in [*steady, BOTTLES]:
            await sub.add(path, path, deadband("None_", 0, "StatusValueTimestamp"))
        await count(sub.client, machine, *range(41170, 41175))
        await sub.drain()
        assert await stamps() == before
        sent = {path: [value.SourceTimestamp for value in sub.got[path]] for path in steady}
        assert sent == {path: [stamp] for path, stamp in before.items()}
        times = [value.SourceTimestamp for value in sub.got[BOTTLES]]
        assert (times, len(times)) == (sorted(set(times)), 6)
        # A change of state leaves those values alone that it does not change.
        machine.values[300] = 1
        await reads(sub.client, STATE, 2)
        assert [path for path, stamp in (await stamps()).items() if stamp != before[path]] == [STATE]


async def test_an_index_range_cuts_any_dimension(gateway, machine):
    async with subscriber(gateway) as sub:

        async def part(target, text):
            wanted = ua.ReadValueId(node_id(target) if isinstance(target, str) else ua.NodeId(target), 13, text)
            return plain((await sub.client.uaclient.read(ua.ReadParameters(NodesToRead=[wanted])))[0])

        none, invalid, uris = "BadIndexRangeNoData", "BadIndexRangeInvalid", IDS.Server_NamespaceArray
        cases = [
            (TIMES, "4:5,1:3", [[0, 0, 0], [0, 0, 0]]),
            (TIMES, "31:40,16:99", [[0, 0]]),
            (TIMES, "5,5", [[0]]),
            (TIMES, "32,0", none),
            (TIMES, "0,18", none),
            (TIMES, "1,1,1", none),
            (TIMES, "1", none),
            ("filler.PackML.Admin.ModeCumulativeTime", "30:99", [0, 0]),
            ("filler.PackML.Admin.Alarm", "0", none),
            (PRODUCT, "1:2", "il"),
            (PRODUCT, "4", none),
            (BOTTLES, "0", none),
            (BOTTLES, "", 41169),
            (uris, "2", ["urn:packgate"]),
            (uris, "2,4:7", ["pack"]),
            *[(uris, text, invalid) for text in ("1:1", "2:1", "-1", "1,", "a", " 1", "+1", "1:2:3")],
        ]
        assert [(*case[:2], await part(*case[:2])) for case in cases] == cases
        # An item with a range reports only changes within it.
        await sub.add("whole", PRODUCT)
        await sub.add("tail", PRODUCT, index_range="4:5")
        await sub.add("idle", TIMES, index_range="5:6,0:1")
        await sub.add("execute", TIMES, index_range="1,6")
        for product in ("Pils 1", "Bock 1", "Bock 2"):
            machine.values[5020] = product
            await sub.sees("whole", product)
        await sub.publish_until(lambda: len(sub.got["execute"]) > 1)
        assert (sub.values("tail"), sub.values("idle")) == ([none, " 1", " 2"], [[[0, 0], [0, 0]]])


async def test_endpoints_carry_the_name_that_the_client_used_if_the_server_knows_it(gateway):
    client, port = anonymous(gateway), gateway.port("opcua")
    await client.connect_sessionless()
    # These names travel in the request only.
    for asked, host in [
        (f"opc.tcp://localhost:{port}", "localhost"),
        (f"opc.tcp://GATEWAY.example:{port}/", "gateway.example"),
        (f"opc.tcp://unknown.example:{port}", "127.0.0.1"),
        ("no url", "127.0.0.1"),
        (None, "127.0.0.1"),
    ]:
        endpoints = await client.uaclient.get_endpoints(ua.GetEndpointsParameters(asked))
        [server] = await client.uaclient.find_servers(ua.FindServersParameters(asked))
        urls = [*server.DiscoveryUrls, *(url for it in endpoints for url in [it.EndpointUrl, *it.Server.DiscoveryUrls])]
        assert len(endpoints) > 1
        assert {url.lower().rstrip("/") for url in urls} == {f"opc.tcp://{host}:{port}"}, asked
    assert not await client.uaclient.get_endpoints(ua.GetEndpointsParameters(None, [], ["urn:other"]))
    assert not await client.uaclient.find_servers(ua.FindServersParameters(None, [], ["urn:other"]))
    await client.disconnect_sessionless()
    async with Client(f"opc.tcp://localhost:{port}", timeout=WAIT_LIMIT) as client:
        await reads(client, STATE, 6)


async def test_the_capabilities_are_those_of_the_manual_and_are_kept_to(gateway):
    async with subscriber(gateway, interval=3_600_000) as sub:
        client, capabilities = sub.client, sub.client.get_node(IDS.Server_ServerCapabilities)
        shown = await capabilities.get_properties()
        shown += await (await capabilities.get_child("0:OperationLimits")).get_properties()
        values = await client.read_attributes(shown)
        limits = {(await it.read_browse_name()).Name: plain(value) for it, value in zip(shown, values, strict=True)}
        expected = {"MaxSubscriptionsPerSession": 2000, "MaxMonitoredItemsPerSubscription": 100_000}
        expected |= {"MaxMonitoredItemsPerCall": 100_000, "MaxNodesPerRead": 100_000, "MaxStringLength": 65535}
        expected |= {"MaxSelectClauseParameters": 500, "MaxWhereClauseParameters": 1000, "MaxSessions": 512}
        expected |= {"MaxBrowseContinuationPoints": 1000, "MaxHistoryContinuationPoints": 1000}
        assert {name: limits.get(name) for name in expected} == expected
        assert [name for name, value in limits.items() if str(value).startswith("Bad")] == []
        target = node_id(BOTTLES)
        path = ua.BrowsePath(SERVER, ua.RelativePath([ua.RelativePathElement(TargetName=ua.QualifiedName("x"))]))
        raw = ua.ReadRawModifiedDetails(False, ua.get_win_epoch(), ua.get_win_epoch(), 1, False)
        for limit, send, one in [
            ("Write", lambda it: client.uaclient.write(ua.WriteParameters(it)), ua.WriteValue(target, 13)),
            ("MethodCall", client.uaclient.call, ua.CallMethodRequest(SERVER, target)),
            ("TranslateBrowsePathsToNodeIds", client.uaclient.translate_browsepaths_to_nodeids, path),
            (
                "Browse",
                lambda it: client.uaclient.browse(ua.BrowseParameters(NodesToBrowse=it)),
                ua.BrowseDescription(target),
            ),
            (
                "HistoryReadData",
                lambda it: client.uaclient.history_read(ua.HistoryReadParameters(raw, NodesToRead=it)),
                ua.HistoryReadValueId(target),
            ),
        ]:
            most = limits[f"MaxNodesPer{limit}"]
            found = [await status(send([one] * size)) for size in (0, most, most + 1)]
            assert found == ["BadNothingToDo", "Good", "BadTooManyOperations"], limit
        assert await sub.add("most", SERVER, event_filter(["Message"] * 500)) == "Good"
        assert await sub.add("more", SERVER, event_filter(["Message"] * 501)) != "Good"
        made = await asyncio.gather(*(status(Subscriber.create(client, 3_600_000)) for _ in range(2000)))
        assert sorted(made) == ["BadTooManySubscriptions"] + ["Good"] * 1999
        for name in ("AccessHistoryDataCapability", "AccessHistoryEventsCapability"):
            assert await (await capabilities.get_child(["0:HistoryServerCapabilities", f"0:{name}"])).read_value()


async def test_one_node_more_than_the_largest_limits_is_too_many_operations(gateway):
    async with anonymous(gateway) as client:
        most = await client.get_node(IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead).read_value()
        found = [await status(client.uaclient.read_attributes([SERVER] * (most + 1), ua.AttributeIds.NodeClass))]
        limit = client.get_node(IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerRegisterNodes)
        found.append(await status(client.uaclient.register_nodes([SERVER] * (await limit.read_value() + 1))))
        assert found == ["BadTooManyOperations"] * 2
