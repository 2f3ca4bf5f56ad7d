"""Values, subscriptions, events and reloads, as asyncua sees them."""

import asyncio

from asyncua import ua
from harness import real, until
from opcua_harness import INSECURE, Recorder, anonymous, counts, listen, node, read, reads, status, subscribe

STATE = "filler.PackML.Status.StateCurrent"
ADMIN = "filler.PackML.Admin"
BOTTLES = "filler.WS_Tot_Bottles"


async def test_every_tag_and_packtag_is_at_its_documented_node_id(packgate, machine):
    async with anonymous(packgate(INSECURE + machine.section())) as client:
        assert await client.get_namespace_index("urn:packgate") == 2
        for path, kind, expected in [
            ("Online", "Boolean", True),
            ("WS_Tot_Bottles", "UInt32", 41169),
            ("WS_Cur_State.Value", "UInt32", 128),
            ("WS_Cur_Mode", "Int32", 8),
            ("WS_Not_Of_Fail_Code", "UInt32", 0),
            ("WS_Temp_Product", "Float", 4.5),
            ("EX_Offset", "Int32", -7),
            ("EX_Product", "String", "Pils"),
            ("PackML.Status.StateCurrent", "Int32", 6),
            ("PackML.Status.UnitModeCurrent", "Int32", 1),
            ("PackML.Status.CurMachSpeed", "Float", 850),
            ("PackML.Status.MachSpeed", "Float", 900),
            ("PackML.Status.EquipmentStarved", "Boolean", False),
            ("PackML.Admin.MachDesignSpeed", "Float", 900),
        ]:
            await reads(client, f"filler.{path}", expected)
            assert (await node(client, f"filler.{path}").read_data_value()).Value.VariantType.name == kind, path


async def test_an_unknown_node_can_be_neither_read_nor_browsed_nor_monitored(packgate, machine):
    async with anonymous(packgate(INSECURE + machine.section())) as client:
        subscription = await client.create_subscription(100, None)
        for path in ["filler.Nothing", "nobody.Online", "filler.", BOTTLES + ".Nothing", "filler.Tags.EX_Stop"]:
            assert await read(client, path) == "BadNodeIdUnknown"
            assert await status(subscription.subscribe_data_change(node(client, path))) == "BadNodeIdUnknown"
            browse = ua.BrowseParameters(NodesToBrowse=[ua.BrowseDescription(NodeId=ua.NodeId(path, 2))])
            browse.View.Timestamp = ua.get_win_epoch()
            assert (await client.uaclient.browse(browse))[0].StatusCode.name == "BadNodeIdUnknown"


async def test_a_tag_named_like_another_node_hides_nothing(packgate, machine):
    tags = '[machine.tags]\nOnline = { number = 7001, type = "Unsigned32" }\n'
    tags += '"DB1.Level" = { number = 7002, type = "Real" }\n'
    machine.values |= {7001: 5, 7002: real(1.5)}
    async with anonymous(packgate(INSECURE + machine.section() + tags)) as client:
        await reads(client, "filler.Tags.Online", 5)
        await reads(client, "filler.DB1.Level", 1.5)
        assert await read(client, "filler.DB1.Level.WSTagNumber") == 7002
        assert await read(client, "filler.Online") is True


async def test_one_refused_or_implausible_tag_is_bad_alone(packgate, machine):
    del machine.values[5010]
    machine.values[40081] = 990
    async with anonymous(packgate(INSECURE + machine.section())) as client:
        await reads(client, "filler.EX_Offset", "BadDeviceFailure")
        await reads(client, "filler.WS_Temp_Product", "BadSensorFailure")
        await reads(client, BOTTLES, 41169)


async def test_a_dead_machine_never_keeps_arriving_as_fresh_and_good(packgate, machine):
    held = "filler.WS_Cur_State.MachineState.ExecuteState.HeldState.CurrentState"
    good = {BOTTLES: 41169, STATE: 6, "filler.EX_Product": "Pils", f"{ADMIN}.Alarm": [], held: "BadStateNotActive"}
    async with anonymous(packgate(INSECURE + machine.section())) as client:
        # The change comes within the sampling interval of the last one, and nothing follows it.
        recorders = [await subscribe(client, *good, "filler.Online", sampling=ms) for ms in (0, 1500, -1)]
        for on in (True, False, True):
            machine.on = on
            for recorder in recorders:
                await recorder.sees("filler.Online", on)
                for path, value in good.items():
                    await recorder.sees(path, value if on else "BadNoCommunication")
            assert await read(client, BOTTLES) == (41169 if on else "BadNoCommunication")


async def test_an_item_that_is_enabled_again_gets_what_changed_meanwhile(packgate, machine):
    async with anonymous(packgate(INSECURE + machine.section())) as client:
        await reads(client, BOTTLES, 41169)
        recorder = Recorder()
        subscription = await client.create_subscription(50, recorder)
        await subscription.subscribe_data_change(node(client, BOTTLES))
        await recorder.sees(BOTTLES, 41169)
        await subscription.set_monitoring_mode(ua.MonitoringMode.Disabled)
        machine.values[50005] = 41170
        await reads(client, BOTTLES, 41170)
        await subscription.set_monitoring_mode(ua.MonitoringMode.Reporting)
        await recorder.sees(BOTTLES, 41170)


async def test_a_machine_that_is_off_at_the_start_has_no_values(packgate, machine):
    machine.on = False
    async with anonymous(packgate(INSECURE + machine.section())) as client:
        await reads(client, STATE, "BadNoCommunication")
        assert await read(client, "filler.Online") is False
        assert await read(client, f"{ADMIN}.ProdProcessedCount") == "BadNoCommunication"


async def test_admin_holds_structures_that_asyncua_decodes(packgate, machine):
    async with anonymous(packgate(INSECURE + machine.section())) as client:
        await client.load_data_type_definitions()
        await reads(client, BOTTLES, 41169)
        machine.values |= {50005: 41179, 300: 1024, 10000: 17, 20000: 3}
        await reads(client, BOTTLES, 41179)
        await reads(client, f"{ADMIN}.StopReason.ID", 17)
        await reads(client, "filler.WS_Pointer_Code.WSWarningMessage", "Caps low")
        assert await read(client, "filler.WS_Not_Of_Fail_Code.WSAlarmMessage") == "Cap feed empty"

        await until(lambda: counts(client, "filler"), (41179, 10))
        [count] = await read(client, f"{ADMIN}.ProdProcessedCount")
        assert type(count).__name__ == "PackMLCountDataType"
        [alarm] = await read(client, f"{ADMIN}.Alarm")
        assert (alarm.ID, alarm.Message, alarm.Trigger) == (17, "Cap feed empty", True)
        assert await read(client, f"{ADMIN}.StopReason") == alarm
        assert [warning.ID for warning in await read(client, f"{ADMIN}.Warning")] == [3]

        async def held_in_production():
            return (await read(client, f"{ADMIN}.StateCumulativeTime"))[1][11] > 0

        await until(held_in_production)
        assert (await read(client, f"{ADMIN}.ModeCumulativeTime"))[1] > 0
        machine.values |= {300: 128, 10000: 0}
        await reads(client, f"{ADMIN}.Alarm", [])
        assert [(past.ID, past.Trigger) for past in await read(client, f"{ADMIN}.AlarmHistory")] == [(17, False)]


async def test_a_fault_is_followed_through_the_nested_states(packgate, machine):
    inner = ["", ".MachineState", ".MachineState.ExecuteState"]
    packml = [f"filler.PackML.BaseStateMachine{path}.CurrentState" for path in inner]
    inner += [f"{inner[-1]}.HeldState", f"{inner[-1]}.SuspendedState"]
    ws = [f"filler.WS_Cur_State{path}.CurrentState" for path in inner]
    off = "BadStateNotActive"
    async with anonymous(packgate(INSECURE + machine.section())) as client:
        recorder = await subscribe(client, *packml, *ws)
        for code, states in [
            (128, ["Cleared", "Running", "Execute", off, off]),
            (1024, ["Cleared", "Running", "Held", "EquipmentFailure", off]),
            (16384, ["Cleared", "Running", "Held", off, off]),
            (16, ["Cleared", "Running", "Suspended", off, "Tailback"]),
            (1, ["Cleared", "Stopped", off, off, off]),
            (4096, ["Aborted", off, off, off, off]),
            (0, ["BadInvalidState"] * 5),
        ]:
            machine.values[300] = code
            for path, state in [*zip(packml, states[:3], strict=True), *zip(ws, states, strict=True)]:
                await recorder.sees(path, state)
                if not state.startswith("Bad"):
                    declared = client.get_node(await read(client, f"{path}.Id"))
                    assert (await declared.read_browse_name()).Name == state


async def test_events_arrive_once_on_the_machine_and_on_the_server(packgate, machine):
    gateway = packgate(INSECURE + machine.section())
    async with anonymous(gateway) as client:
        await reads(client, STATE, 6)
        sources = [client.nodes.server, node(client, "filler"), node(client, "filler.PackML")]
        sources.append(await client.nodes.objects.get_child("4:Machines"))
        recorders = [await listen(client, source) for source in sources]
        faults = await listen(client, client.nodes.server, ua.NodeId(1003, 2))
        for change, message in [
            ({300: 1024}, "Held (EquipmentFailure)"),
            ({10000: 17}, "Fault 17: Cap feed empty"),
            ({10000: 0}, "Cleared fault 17"),
            (False, "Lost"),
            (True, "Online"),
        ]:
            if isinstance(change, dict):
                machine.values |= change
            else:
                machine.on = change
            for recorder in recorders:
                event = await recorder.hears(message)
                assert (event.SourceName, event.SourceNode) == ("filler", ua.NodeId("filler", 2))
        for recorder in recorders:
            assert len({event.EventId for event in recorder.events}) == len(recorder.events)
        fault = await faults.hears("Fault")
        assert (len(faults.events), fault.Code, fault.Text, fault.Severity) == (1, 17, "Cap feed empty", 700)


async def test_a_reload_keeps_the_subscriptions_of_untouched_and_replaced_machines(packgate, machine):
    gateway = packgate(INSECURE + machine.section("kept") + machine.section("changed") + machine.section("gone"))
    async with anonymous(gateway) as client:
        paths = [f"{name}.WS_Tot_Bottles" for name in ("kept", "changed", "gone")]
        await reads(client, paths[0], 41169)
        recorder = await subscribe(client, *paths)
        rest = INSECURE + machine.section("kept") + machine.section("changed") + 'line = "new"\n'
        await asyncio.to_thread(gateway.reload, rest + machine.section("added"))
        await recorder.sees(paths[2], "BadNodeIdUnknown")
        machine.values[50005] = 41170
        await recorder.sees(paths[0], 41170)
        await recorder.sees(paths[1], 41170)
        assert recorder.values[paths[0]] == [41169, 41170]
        await reads(client, "added.WS_Tot_Bottles", 41170)
        folder = await client.nodes.objects.get_child("5:PackMLObjects")
        names = [child.BrowseName.Name for child in await folder.get_children_descriptions()]
        assert sorted(names) == ["added", "changed", "kept"]

        await asyncio.to_thread(gateway.reload, rest + machine.section("gone"))
        await recorder.sees(paths[2], 41170)
