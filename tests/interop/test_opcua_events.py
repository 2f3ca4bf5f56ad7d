"""Event filters, conditions and the history of events, against OPC UA Parts 4, 9 and 11."""

import asyncio
from datetime import UTC, datetime, timedelta

from asyncua import ua
from harness import until
from opcua_harness import INSECURE, Recorder, anonymous, logged_in, node, node_id, reads, status
from opcua_subscriber import SERVER, Subscriber, by_name, element, event_filter, field, names, subscriber

IDS = ua.ObjectIds
STATE, FAULT, WARNING = 300, 10000, 20000
PATHS = {STATE: "WS_Cur_State.Value", FAULT: "WS_Not_Of_Fail_Code", WARNING: "WS_Pointer_Code"}
EVENT = ["EventId", "EventType", "SourceName", "SourceNode", "Time", "Message", "Severity", "2:Code", "2:Text"]
EVENT += ["2:FromStateNumber", "2:ToStateNumber", "2:WSState"]
CONDITION = [*EVENT, "ConditionId", "ConditionName", "Retain", "ActiveState/Id", "AckedState/Id", "Quality"]
CONDITION += ["Comment", "ClientUserId", "EnabledState/Id", "BranchId"]
REFRESH_START, REFRESH_END = ua.NodeId(IDS.RefreshStartEventType), ua.NodeId(IDS.RefreshEndEventType)


def own(number):
    return ua.NodeId(number, 2)


def of_type(kind):
    return element("OfType", ua.NodeId(kind) if isinstance(kind, int) else kind)


async def step(client, machine, *changes):
    """Sets each (tag, value) in turn, once the gateway has read the one before."""
    for tag, value in changes:
        machine.values[tag] = value
        await reads(client, f"filler.{PATHS[tag]}", value)


def events(sub, name, paths=EVENT):
    return [by_name(paths, fields) for fields in sub.got[name]]


class Viewer:
    """An alarm list, kept as Part 9 tells a client to."""

    @classmethod
    async def open(cls, client, source=SERVER):
        self = cls()
        self.client, self.sub = client, await Subscriber.create(client)
        assert (
            await self.sub.add("list", source, event_filter(CONDITION, of_type(IDS.ConditionType)), queue=0) == "Good"
        )
        await self.refresh()
        return self

    def events(self):
        return events(self.sub, "list", CONDITION)

    def latest(self):
        found = {}
        for event in self.events():
            if event["EventType"] == REFRESH_START:
                found = {}
            elif event["ConditionId"]:
                found[event["ConditionId"].Identifier.replace(".Conditions", "").removeprefix("filler.")] = event
        return found

    def rows(self):
        words = {(True, False): "active", (True, True): "acknowledged", (False, False): "gone"}
        return {
            name: words[it["ActiveState/Id"], it["AckedState/Id"]] + ("" if it["Quality"].is_good() else ", bad")
            for name, it in self.latest().items()
            if it["Retain"]
        }

    async def refresh(self):
        def ends():
            return sum(event["EventType"] == REFRESH_END for event in self.events())

        before = ends()
        await self.client.get_node(IDS.ConditionType).call_method("0:ConditionRefresh", ua.UInt32(self.sub.id))
        await self.sub.publish_until(ends, before + 1)

    async def shows(self, rows):
        """Both the events so far and a refresh give these rows."""
        await self.sub.publish_until(self.rows, rows)
        await self.sub.drain()
        before = {name: event for name, event in self.latest().items() if event["Retain"]}
        await self.refresh()
        assert self.rows() == rows
        assert self.latest() == before

    async def call(self, event, comment="", method=IDS.AcknowledgeableConditionType_Acknowledge, client=None):
        event = self.latest()[event] if isinstance(event, str) else event
        condition = (client or self.client).get_node(event["ConditionId"])
        return await status(condition.call_method(ua.NodeId(method), event["EventId"], ua.LocalizedText(comment)))


async def history(client, source, start, end, size=0, wanted=None):
    """The pages of a HistoryRead of events."""
    details, pages, point = ua.ReadEventDetails(size, start, end, wanted or event_filter(EVENT)), [], None
    for _ in range(100):
        target = ua.HistoryReadValueId(source, ContinuationPoint=point)
        request = ua.HistoryReadParameters(details, ua.TimestampsToReturn.Source, False, [target])
        [result] = await client.uaclient.history_read(request)
        result.StatusCode.check()
        pages.append([by_name(EVENT, event.EventFields) for event in result.HistoryData.Events or []])
        if not (point := result.ContinuationPoint):
            return pages
    raise AssertionError("the pages never end")


async def recorded(client, source, start, end=None, **options):
    pages = await history(client, source, start, end or datetime.now(UTC) + timedelta(hours=1), **options)
    return [event for page in pages for event in page]


async def test_select_clauses_keep_their_places_and_where_clauses_choose(packgate, machine):
    severity, code, message = field("Severity"), field("2:Code"), field("Message")
    first, second = ua.ElementOperand(1), ua.ElementOperand(2)
    every = ["held", "fault", "warning", "cleared"]
    cases = [
        ([of_type(own(1001))], ["held"]),
        ([element("Equals", code, ua.Byte(17))], ["fault", "cleared"]),
        ([element("Equals", code, "17")], ["fault", "cleared"]),
        ([element("Equals", field("SourceName"), "filler")], every),
        ([element("Equals", field("SourceNode"), node_id("filler"))], every),
        ([element("Equals", field("2:Text"), "Caps low")], ["warning"]),
        ([element("GreaterThan", severity, 499.5)], ["held", "fault"]),
        ([element("GreaterThan", severity, ua.Int32(-1))], every),
        ([element("GreaterThanOrEqual", severity, 700)], ["fault"]),
        ([element("LessThan", severity, 400)], ["cleared"]),
        ([element("LessThanOrEqual", field("Time"), datetime.now(UTC))], []),
        ([element("Between", severity, 400, 500)], ["held", "warning"]),
        ([element("InList", field("EventType"), own(1004), own(1005))], ["warning", "cleared"]),
        ([element("IsNull", code)], ["held"]),
        ([element("Like", message, "%Cap_ low")], ["warning"]),
        ([element("Like", message, "[F-H]%")], ["held", "fault"]),
        ([element("Like", message, "[^F-H]%")], ["warning", "cleared"]),
        ([element("Like", message, "fault%")], []),
        # A comparison with a missing field is null, and so is its opposite.
        ([element("Not", first), element("Equals", code, 17)], ["warning"]),
        ([element("Or", first, second), element("Equals", code, 3), of_type(own(1001))], ["held", "warning"]),
        ([element("And", first, second), element("Equals", code, 17), element("LessThan", severity, 300)], ["cleared"]),
        ([element("Equals", first, "700"), element("Cast", severity, ua.NodeId(IDS.String))], ["fault"]),
        ([element("Equals", first, 2), element("BitwiseAnd", code, 2)], ["warning"]),
        ([element("Equals", first, 19), element("BitwiseOr", code, 2)], ["fault", "cleared"]),
        ([element("Equals", field("2:Code", own(1003)), 17)], ["fault"]),
    ]
    async with subscriber(packgate(INSECURE + machine.section())) as sub:
        await step(sub.client, machine, (STATE, 128))
        await sub.drain()
        for number, (where, _) in enumerate(cases):
            assert await sub.add(str(number), SERVER, event_filter(["EventType"], *where)) == "Good", where
        select = [field("ConditionId"), field("EventType"), field("Retain", IDS.ConditionType), field("Nothing")]
        select += [field("Time", IDS.Server), field("ActiveState/Id", IDS.AlarmConditionType), field("Severity")]
        select += [field("Time", IDS.AlarmConditionType), field("SourceName")]
        select[-1].IndexRange = "0:3"
        assert await sub.add("viewer", SERVER, ua.EventFilter(select)) == "Good"
        results = names(sub.items["viewer"].FilterResult.SelectClauseResults)
        assert (len(results), results[4]) == (len(select), "BadTypeDefinitionInvalid")
        for oldest in (True, False):
            wanted = event_filter(["EventType"], of_type(own(1000)))
            await sub.add(f"short {oldest}", SERVER, wanted, queue=2, discard_oldest=oldest)
        await step(sub.client, machine, (STATE, 1024), (FAULT, 17), (WARNING, 3), (FAULT, 0))
        await asyncio.sleep(0.2)
        await sub.publish_until(lambda: len(sub.got["viewer"]), 7)
        await sub.drain()

        kinds = {own(1001): "held", own(1003): "fault", own(1005): "warning", own(1004): "cleared"}
        kinds[ua.NodeId(IDS.EventQueueOverflowEventType)] = "overflow"
        seen = {name: [kinds[it[0].Value] for it in sub.got[name] if it[0].Value in kinds] for name in sub.items}
        assert {n: seen[str(n)] for n in range(len(cases))} == {n: case[1] for n, case in enumerate(cases)}
        assert seen["short True"] == ["overflow", "warning", "cleared"]
        assert seen["short False"] in (["held", "fault", "overflow"], ["held", "cleared", "overflow"])
        rows = {fields[1].Value: [it.Value for it in fields] for fields in reversed(sub.got["viewer"])}
        assert rows[own(1001)] == [None, own(1001), None, None, None, None, 500, None, "fill"]
        condition = node_id("filler.Conditions.Fault.17")
        assert rows[own(1021)][:7] == [condition, own(1021), True, None, None, True, 700]
        assert isinstance(rows[own(1021)][7], datetime)

        wrong = [
            (element("Equals", code), "BadFilterOperandCountMismatch"),
            (element("Not", ua.ElementOperand(0)), "BadFilterOperandInvalid"),
            (element("Not", ua.ElementOperand(7)), "BadFilterOperandInvalid"),
            (element("OfType", "text"), "BadFilterOperandInvalid"),
            (element("InView", SERVER), "BadFilterOperatorUnsupported"),
        ]
        for number, (where, reason) in enumerate(wrong):
            assert (await sub.add(f"wrong {number}", SERVER, event_filter(["Message"], where))).startswith("Bad")
            [result] = sub.items[f"wrong {number}"].FilterResult.WhereClauseResult.ElementResults
            assert result.StatusCode.name == reason, where


async def test_an_alarm_stays_until_it_is_gone_and_acknowledged(packgate, machine):
    gateway = packgate(INSECURE + machine.section())
    async with logged_in(gateway) as client, logged_in(gateway, "viewer") as onlooker:
        viewer = await Viewer.open(client)
        await step(client, machine, (FAULT, 17), (WARNING, 17))
        await viewer.shows({"Fault.17": "active", "Warning.17": "active"})
        raised = viewer.latest()["Fault.17"]
        expected = {"EventType": own(1021), "ConditionName": "Fault 17", "Message": "Cap feed empty (Fault 17)"}
        expected |= {"2:Code": 17, "2:Text": "Cap feed empty", "Severity": 700, "EnabledState/Id": True}
        assert {name: raised[name] for name in expected} == expected
        assert await viewer.call(raised, client=onlooker) == "BadUserAccessDenied"
        assert await viewer.call(raised, "x", IDS.ConditionType_AddComment, onlooker) == "BadUserAccessDenied"
        assert await viewer.call(raised | {"EventId": b"other"}) == "BadEventIdUnknown"
        assert await viewer.call(raised | {"EventId": viewer.latest()["Warning.17"]["EventId"]}) == "BadEventIdUnknown"
        assert await viewer.call(raised, "x" * 1025) != "Good"
        assert await viewer.call(raised, "Looking", IDS.ConditionType_AddComment) == "Good"
        await viewer.sub.publish_until(lambda: viewer.latest()["Fault.17"]["Comment"], "Looking")
        assert await viewer.call(raised, "Refilled") == "Good"
        await viewer.shows({"Fault.17": "acknowledged", "Warning.17": "active"})
        assert [viewer.latest()["Fault.17"][name] for name in ("Comment", "ClientUserId")] == ["Refilled", "operator"]
        assert await viewer.call("Fault.17") == "BadConditionBranchAlreadyAcked"

        # The same code again is a new alarm, which an old EventId does not acknowledge.
        await step(client, machine, (FAULT, 0), (WARNING, 0))
        await viewer.shows({"Warning.17": "gone"})
        await step(client, machine, (FAULT, 17))
        await viewer.shows({"Fault.17": "active", "Warning.17": "gone"})
        unseen = viewer.latest()["Fault.17"]
        await step(client, machine, (FAULT, 18), (FAULT, 17), (FAULT, 0))
        await viewer.shows({"Fault.17": "gone", "Fault.18": "gone", "Warning.17": "gone"})
        assert [await viewer.call(old) for old in (raised, unseen)] == ["BadEventIdUnknown"] * 2
        assert await viewer.call("Fault.17") == "Good"
        await viewer.shows({"Fault.18": "gone", "Warning.17": "gone"})
        await node(client, "filler").call_method("2:Acknowledge", ua.Int32(0))
        await viewer.shows({})
        assert machine.writes == []
        assert any("operator" in line and "cknowledge" in line for line in gateway.log().splitlines())

        # A refresh goes to one's own subscription, and ConditionRefresh2 to one item of it.
        sub, kind = viewer.sub, client.get_node(IDS.ConditionType)
        await step(client, machine, (FAULT, 5))
        await viewer.shows({"Fault.5": "active"})
        await sub.add("second", "filler", event_filter(["EventType"], of_type(own(1021))))
        before = len(viewer.events())
        await kind.call_method("0:ConditionRefresh2", ua.UInt32(sub.id), ua.UInt32(*sub.ids("second")))
        await sub.drain()
        assert [fields[0].Value for fields in sub.got["second"]] == [REFRESH_START, own(1021), REFRESH_END]
        assert len(viewer.events()) == before
        refused = [
            kind.call_method("0:ConditionRefresh", ua.UInt32(0)),
            kind.call_method("0:ConditionRefresh2", ua.UInt32(sub.id), ua.UInt32(999)),
            onlooker.get_node(IDS.ConditionType).call_method("0:ConditionRefresh", ua.UInt32(sub.id)),
        ]
        reasons = ["BadSubscriptionIdInvalid", "BadMonitoredItemIdInvalid", "BadUserAccessDenied"]
        assert [await status(request) for request in refused] == reasons


async def test_alarms_follow_a_machine_that_goes_off_and_on(packgate, machine):
    machine.values |= {FAULT: 17, WARNING: 3}
    async with logged_in(packgate(INSECURE + machine.section())) as client:
        viewer = await Viewer.open(client)
        await viewer.shows({"Fault.17": "active", "Warning.3": "active"})
        raised = viewer.latest()["Fault.17"]
        machine.on = False
        await viewer.shows({"Fault.17": "active, bad", "Warning.3": "active, bad"})
        assert await viewer.call(raised) == "Good"
        await viewer.shows({"Fault.17": "acknowledged, bad", "Warning.3": "active, bad"})
        machine.values[WARNING], machine.on = 4, True
        await viewer.shows({"Fault.17": "acknowledged", "Warning.3": "gone", "Warning.4": "active"})
        # The machine answers, but not for its fault code.
        del machine.values[FAULT]
        await viewer.shows({"Fault.17": "acknowledged, bad", "Warning.3": "gone", "Warning.4": "active"})
        machine.values[FAULT] = 0
        await viewer.shows({"Warning.3": "gone", "Warning.4": "active"})
        # Only the last 50 are kept.
        await step(client, machine, *((FAULT, code) for code in [*range(101, 153), 0]))
        faults = {f"Fault.{code}": "gone" for code in range(103, 153)}
        await viewer.shows(faults | {"Warning.3": "gone", "Warning.4": "active"})
        states = {}
        for event in viewer.events():
            assert states.setdefault(event["EventId"], event) == event


async def test_the_largest_fault_code_names_its_condition(packgate, machine):
    machine.values[FAULT] = 2**32 - 1
    async with logged_in(packgate(INSECURE + machine.section())) as client:
        viewer = await Viewer.open(client)
        await viewer.sub.publish_until(lambda: len(viewer.rows()), 1)
        [name] = viewer.rows()
        assert await viewer.call(name) == "Good"
        assert name == "Fault.-1", "a code is an Int32, as in PackML"


async def test_alarms_stand_over_reloads_and_a_restart(packgate, machine):
    config = INSECURE + machine.section()
    gateway = packgate(config)
    async with logged_in(gateway) as client:
        viewer = await Viewer.open(client)
        await step(client, machine, (FAULT, 18), (FAULT, 17), (WARNING, 3))
        await viewer.shows({"Fault.18": "gone", "Fault.17": "active", "Warning.3": "active"})
        assert await viewer.call("Warning.3") == "Good"
        await viewer.shows(rows := {"Fault.18": "gone", "Fault.17": "active", "Warning.3": "acknowledged"})
        await viewer.sub.add("model", SERVER, event_filter(["Changes"], of_type(IDS.GeneralModelChangeEventType)))

        async def reload(text, events=1):
            """The verbs of the model change, by node."""
            viewer.sub.got["model"].clear()
            await asyncio.to_thread(gateway.reload, text)
            await viewer.sub.publish_until(lambda: len(viewer.sub.got["model"]), events)
            await viewer.sub.drain()
            return [{it.Affected.Identifier: it.Verb for it in changes.Value} for [changes] in viewer.sub.got["model"]]

        assert await reload(config, events=0) == []
        for _ in range(2):
            [added] = await reload(config + machine.section("other"))
            assert (added["other"] & 3, added["other.PackML"] & 3, "filler" in added) == (1, 1, False)
            await viewer.shows(rows | {"other.Fault.17": "active", "other.Warning.3": "active"})
            [removed] = await reload(config)
            assert (removed["other"] & 3, "filler" in removed) == (2, False)
            await viewer.shows(rows)
        [changed] = await reload(config + 'line = "new"\n')
        assert "filler" in changed
        await step(client, machine, (FAULT, 17))
        await viewer.shows(rows)
        before = viewer.latest()
    gateway.stop()

    async with logged_in(packgate(config)) as client:
        await step(client, machine, (FAULT, 17), (WARNING, 3))
        viewer = await Viewer.open(client)
        await viewer.shows(rows)
        after = viewer.latest()
        assert [await viewer.call(before[name]) for name in ("Fault.17", "Fault.18")] == ["Good", "Good"]
        await viewer.shows({"Fault.17": "acknowledged", "Warning.3": "acknowledged"})
    # An EventId stands for one event, so its time cannot change.
    times = {event["EventId"]: event["Time"] for event in before.values()}
    assert [name for name, it in after.items() if times.get(it["EventId"], it["Time"]) != it["Time"]] == []


async def test_history_gives_the_events_as_they_were_live(packgate, machine):
    config = INSECURE + machine.section() + machine.section("other")
    gateway = packgate(config)
    async with logged_in(gateway) as client:
        await step(client, machine, (STATE, 128))
        await reads(client, "other.WS_Cur_State.Value", 128)
        sub, filler = await Subscriber.create(client), node_id("filler")
        await sub.drain()
        start = datetime.now(UTC)
        await sub.add("live", filler, event_filter(EVENT))
        machine.values |= {STATE: 1024, FAULT: 17, WARNING: 17}
        await step(client, machine, (WARNING, 17), (FAULT, 17), (FAULT, 18), (FAULT, 17), (STATE, 8), (STATE, 16))
        await node(client, "filler").call_method("2:Acknowledge", ua.Int32(0))
        await step(client, machine, (FAULT, 0), (WARNING, 0), (STATE, 1), (STATE, 128))
        await sub.drain()
        live = {event["EventId"]: event for event in events(sub, "live")}
        assert len(live) == len(sub.got["live"]) > 20

        async def by_id(client, end=None):
            return {event["EventId"]: event for event in await recorded(client, filler, start, end)}

        async def last_id():
            return max(live.values(), key=lambda event: event["Time"])["EventId"] in await by_id(client)

        await until(last_id)
        end, found = datetime.now(UTC), await by_id(client)
        assert [it for key, it in live.items() if found.get(key) != it] == []

        # Pages split events of one time, and of two machines, without loss.
        whole = await recorded(client, SERVER, start, end)
        assert [event["Time"] for event in whole] == sorted(event["Time"] for event in whole)
        assert {event["SourceName"] for event in whole} == {"filler", "other"}
        for size in (1, 7):
            assert await recorded(client, SERVER, start, end, size=size) == whole
            assert await recorded(client, SERVER, end, start, size=size) == whole[::-1]
        never, middle = ua.get_win_epoch(), whole[len(whole) // 2]["Time"]
        assert (await history(client, SERVER, start, never, 3))[0] == whole[:3]
        assert (await history(client, SERVER, never, end, 3))[0] == whole[:-4:-1]
        assert await recorded(client, SERVER, start, middle) + await recorded(client, SERVER, middle, end) == whole
        assert await recorded(client, SERVER, middle, middle) == [it for it in whole if it["Time"] == middle]
        stops = event_filter(EVENT, element("InList", field("2:ToStateNumber"), 2, 11))
        pages = await history(client, node_id("filler.PackML"), start, end, 1, stops)
        assert [event["2:ToStateNumber"] for page in pages for event in page] == [11, 2]
        # A continuation point is good once.
        details = ua.ReadEventDetails(1, start, end, event_filter(EVENT))

        async def page(point=None, release=False):
            target = ua.HistoryReadValueId(SERVER, ContinuationPoint=point)
            request = ua.HistoryReadParameters(details, ua.TimestampsToReturn.Source, release, [target])
            return (await client.uaclient.history_read(request))[0]

        point = (await page()).ContinuationPoint
        assert (await page(point, release=True)).StatusCode.name == "Good"
        assert (await page(point)).StatusCode.name == "BadContinuationPointInvalid"
        assert await status(history(client, node_id("filler.Counters"), start, end)) != "Good"
    gateway.stop()

    async with anonymous(packgate(config)) as client:
        assert await by_id(client, end) == found
        assert len(await node(client, "filler").read_event_history(start, end, evtypes=own(1001))) == 5
    assert [event for key, event in found.items() if key not in live] == []


async def test_an_mes_fetches_the_stops_that_it_missed_around_gaps(packgate, machine):
    config, start, heard = INSECURE + machine.section(), datetime.now(UTC), []
    for _ in range(2):
        gateway = packgate(config)
        async with subscriber(gateway) as sub:
            await step(sub.client, machine, (STATE, machine.values[STATE]))
            await sub.add("live", "filler", event_filter(EVENT, of_type(own(1000))))
            await step(sub.client, machine, (STATE, 128), (STATE, 1024), (FAULT, 17))
            for changes in ({}, {STATE: 1, FAULT: 18}):
                for _ in range(2):
                    machine.values[50005] += 1
                    await reads(sub.client, "filler.WS_Tot_Bottles", machine.values[50005])
                machine.on = False
                await reads(sub.client, "filler.Online", False)
                machine.values |= changes
                machine.on = True
                await step(sub.client, machine, *((tag, machine.values[tag]) for tag in (STATE, FAULT)))
            await step(sub.client, machine, (STATE, 0), (STATE, 4096), (FAULT, 0))
            await asyncio.to_thread(gateway.reload, config + 'line = "new"\n')
            await step(sub.client, machine, (STATE, 4096), (STATE, 1), (WARNING, 3), (WARNING, 0))
            await sub.drain()
            heard += events(sub, "live")
        gateway.stop()
    gaps = (own(1008), own(1009))
    async with anonymous(packgate(config)) as client:
        found = await recorded(client, node_id("filler"), start, wanted=event_filter(EVENT, of_type(own(1000))))
        assert [event for event in heard if event["EventType"] not in gaps and event not in found] == []
        assert len({event["EventId"] for event in found}) == len(found)
        assert sum(event["EventType"] == own(1008) for event in found) >= 6


async def test_a_stop_that_was_read_only_once_is_in_the_history(packgate, machine):
    class LosesPower(dict):
        def get(self, tag):
            machine.on = not (tag == STATE and self.pop("told", False))
            if tag == STATE and self[STATE] == 4096 and machine.on:
                self["told"] = True
            if not machine.on:
                raise ConnectionError
            return super().get(tag)

    start, machine.values = datetime.now(UTC), LosesPower(machine.values)
    async with subscriber(packgate(INSECURE + machine.section())) as sub:
        await step(sub.client, machine, (STATE, 128))
        wanted = event_filter(EVENT, element("InList", field("2:ToStateNumber"), 9, 2))
        await sub.add("live", "filler", wanted)
        machine.values[STATE] = 4096
        await reads(sub.client, "filler.Online", False)
        machine.values[STATE], machine.on = 1, True
        await sub.publish_until(lambda: [event["2:ToStateNumber"] for event in events(sub, "live")], [9, 2])

        async def stops():
            return await recorded(sub.client, node_id("filler"), start, wanted=wanted)

        async def last():
            return (await stops())[-1:]

        await until(last, events(sub, "live")[-1:])
        assert await stops() == events(sub, "live")


async def test_asyncua_subscribes_to_events_and_alarms_and_reads_them_on_its_default_settings(packgate, machine):
    start = datetime.now(UTC)
    async with logged_in(packgate(INSECURE + machine.section())) as client:
        await step(client, machine, (STATE, 128))
        everything, alarms = Recorder(), Recorder()
        await (await client.create_subscription(50, everything)).subscribe_events()
        await (await client.create_subscription(50, alarms)).subscribe_alarms_and_conditions()
        await step(client, machine, (STATE, 1024), (FAULT, 17))
        await everything.hears("Fault 17")
        alarm = await alarms.hears("Cap feed empty")
        condition = client.get_node(alarm.NodeId)
        acknowledge = ua.NodeId(IDS.AcknowledgeableConditionType_Acknowledge)
        await condition.call_method(acknowledge, alarm.EventId, ua.LocalizedText("Seen"))
        await until(lambda: alarms.events[-1].Comment.Text, "Seen")

        async def unrecorded():
            found = await client.nodes.server.read_event_history(start, datetime.now(UTC))
            return {it.EventId for it in everything.events if it.Severity >= 500} - {it.EventId for it in found}

        await until(unrecorded, set())
        assert await client.nodes.server.read_event_history()
