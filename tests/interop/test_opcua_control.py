"""Writes, commands, orders and acknowledgements from asyncua, down to the bytes that reach a WS machine."""

import asyncio
import re
import subprocess
import threading
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import ua
from harness import BINARY, WAIT_LIMIT, real, until
from opcua_harness import (
    INSECURE,
    anonymous,
    call,
    encrypted,
    listen,
    logged_in,
    node,
    read,
    reads,
    status,
    subscribe,
    write,
)

STATUS = "filler.PackML.Status"
BASE = "filler.PackML.BaseStateMachine"
MACHINE = f"{BASE}.MachineState"
EXECUTE = f"{MACHINE}.ExecuteState"
SPEED = "filler.WS_Set_Mach_Spd"
NO_PARAMETERS = ua.Variant([], ua.VariantType.ExtensionObject)
COMMANDS = {"reset": 1, "start": 2, "stop": 3, "hold": 4, "unhold": 5, "abort": 8, "clear": 9}
BOUND = (
    'writable = ["WS_Set_Mach_Spd", "EX_Product", "EX_Offset"]\n'
    "[machine.tags]\nWS_Set_Mach_Spd = { min = 0, max = 1000 }\n"
    '[machine.commands]\nspeed = { tag = "WS_Set_Mach_Spd" }\n'
    'unit_mode = { tag = "EX_Mode", values = { 1 = 8, 3 = 2 } }\n'
) + "".join(f'{name} = {{ tag = "EX_Command", value = {code}, latch = true }}\n' for name, code in COMMANDS.items())
ORDERS = (
    '[machine.orders]\nparameters = ["WS_Bottle_Type"]\n'
    '[[recipe]]\nname = "Pils"\nproduct = 7\nparameters = { WS_Bottle_Type = 33 }\n'
)


def int32(value):
    return ua.Variant(value, ua.VariantType.Int32)


def float32(value):
    return ua.Variant(value, ua.VariantType.Float)


def uint32(value):
    return ua.Variant(value, ua.VariantType.UInt32)


async def test_asyncua_takes_a_ws_machine_from_stopped_through_execute_held_and_aborted_and_back(packgate, machine):
    machine.values[300] = 1
    gateway = packgate(INSECURE + machine.section() + BOUND)
    async with logged_in(gateway) as client:
        await reads(client, f"{STATUS}.StateCurrent", 2)
        steps = [
            (f"{MACHINE}.Reset", 32768, 4),
            (f"{EXECUTE}.Start", 128, 6),
            (f"{EXECUTE}.Hold", 16384, 11),
            (f"{EXECUTE}.Unhold", 128, 6),
            (f"{BASE}.Abort", 4096, 9),
            (f"{BASE}.Clear", 1, 2),
        ]
        for method, ws_state, state in steps:
            before = await read(client, f"{STATUS}.StateCurrent")
            assert await call(client, method, *([NO_PARAMETERS] if method.endswith("Start") else [])) == "Good"
            # The call is over, and the published state is still the machine's own.
            await reads(client, f"{STATUS}.StateRequested", state)
            assert await read(client, f"{STATUS}.StateChangeInProcess") is True
            assert await read(client, f"{STATUS}.StateCurrent") == before
            machine.values[300] = ws_state
            await reads(client, f"{STATUS}.StateCurrent", state)
            await reads(client, f"{STATUS}.StateChangeInProcess", False)
        assert machine.writes == [(5003, code) for code in (1, 2, 4, 5, 8, 9)]
    assert 'via="opcua" user="operator" from="127.0.0.1" what="Abort" outcome="done"' in gateway.log()


async def test_tags_speed_and_mode_are_written_once(packgate, machine):
    machine.values[300] = 1
    async with logged_in(packgate(INSECURE + machine.section() + BOUND)) as client:
        await reads(client, f"{STATUS}.StateCurrent", 2)
        assert await write(client, SPEED, 500, "Float") == "Good"
        assert await write(client, "filler.EX_Product", "Weißbier", "String") == "Good"
        assert await write(client, "filler.EX_Offset", -2, "Int32") == "Good"
        assert await call(client, "filler.PackML.SetMachSpeed", float32(600)) == "Good"
        # By the id that the method has in the type.
        assert await status(node(client, "filler.PackML").call_method(ua.NodeId(362, 5), int32(3))) == "Good"
        assert machine.writes == [(402, real(500)), (5020, "Weißbier"), (5010, 2**32 - 2), (402, real(600)), (5004, 2)]
        await reads(client, f"{STATUS}.UnitModeChangeInProcess", True)
        machine.values[100] = 2
        await reads(client, f"{STATUS}.UnitModeCurrent", 3)
        await reads(client, f"{STATUS}.UnitModeChangeInProcess", False)


async def test_each_refusal_has_its_status_and_sends_no_byte(packgate, machine):
    gateway = packgate(INSECURE + machine.section() + BOUND + machine.section("shut") + "read_only = true\n" + BOUND)
    async with logged_in(gateway) as client, logged_in(gateway, "viewer") as viewer, anonymous(gateway) as nobody:
        await client.load_data_type_definitions()
        await reads(client, f"{STATUS}.StateCurrent", 6)
        parameters = ua.Variant([ua.PackMLDescriptorDataType(ID=1, Value=2.0)], ua.VariantType.ExtensionObject)
        refusals = [
            ("BadUserAccessDenied", lambda: write(nobody, SPEED, 500, "Float")),
            ("BadUserAccessDenied", lambda: write(viewer, SPEED, 500, "Float")),
            ("BadUserAccessDenied", lambda: call(nobody, f"{MACHINE}.Stop")),
            ("BadUserAccessDenied", lambda: call(viewer, f"{BASE}.Abort")),
            ("BadUserAccessDenied", lambda: call(viewer, "filler.ResetTimes", False)),
            ("BadNotWritable", lambda: write(client, "filler.EX_Start", 1, "UInt32")),
            ("BadNotWritable", lambda: write(client, "filler.WS_Tot_Bottles", 0, "UInt32")),
            ("BadNotWritable", lambda: write(client, f"{STATUS}.StateCurrent", 2, "Int32")),
            ("BadNotWritable", lambda: write(client, "shut.WS_Set_Mach_Spd", 500, "Float")),
            ("BadNotExecutable", lambda: call(client, "shut.PackML.BaseStateMachine.Abort")),
            ("BadTypeMismatch", lambda: write(client, SPEED, "500", "String")),
            ("BadTypeMismatch", lambda: write(client, SPEED, None, "Null")),
            ("BadTypeMismatch", lambda: write(client, SPEED, [500], "Float")),
            ("BadOutOfRange", lambda: write(client, SPEED, 1001, "Float")),
            ("BadOutOfRange", lambda: write(client, SPEED, float("nan"), "Float")),
            ("BadOutOfRange", lambda: call(client, "filler.PackML.SetMachSpeed", float32(-1))),
            ("BadOutOfRange", lambda: call(client, "filler.PackML.SetUnitMode", int32(9))),
            ("BadInvalidState", lambda: call(client, f"{EXECUTE}.Start", NO_PARAMETERS)),
            ("BadInvalidState", lambda: call(client, "filler.PackML.SetUnitMode", int32(3))),
            ("BadNotSupported", lambda: call(client, f"{EXECUTE}.Suspend")),
            ("BadNotSupported", lambda: call(client, f"{EXECUTE}.Start", parameters)),
            ("BadNotSupported", lambda: call(client, "filler.PackML.SetParameter", parameters)),
            ("BadNotSupported", lambda: call(client, "filler.RequestOrder", "1", uint32(0), "", uint32(0))),
            ("BadArgumentsMissing", lambda: call(client, "filler.PackML.SetMachSpeed")),
            ("BadTooManyArguments", lambda: call(client, f"{MACHINE}.Stop", int32(1))),
            ("BadInvalidArgument", lambda: call(client, "filler.PackML.SetMachSpeed", "fast")),
            ("BadInvalidArgument", lambda: call(client, "filler.PackML.SetProduct", parameters)),
        ]
        for index, (expected, request) in enumerate(refusals):
            assert await request() == expected, index
        assert gateway.log().count('via="opcua"') == len(refusals)
        stop = ua.NodeId(f"{MACHINE}.Stop", 2)
        assert await status(node(client, "shut.PackML").call_method(stop)) == "BadMethodInvalid"

        levels = [await node(who, SPEED).get_user_access_level() for who in (client, viewer, nobody)]
        assert [ua.AccessLevel.CurrentWrite in level for level in levels] == [True, False, False]
        machine.on = False
        await reads(client, "filler.Online", False)
        assert await call(client, f"{MACHINE}.Stop") == "BadNoCommunication"
        assert await write(client, SPEED, 500, "Float") == "BadNoCommunication"
        machine.on = True
        await reads(client, f"{STATUS}.StateCurrent", 6)
    assert machine.writes == []


async def test_an_operator_whom_a_reload_demotes_can_no_longer_act(packgate, machine):
    config = INSECURE + machine.section() + BOUND
    gateway = packgate(config)
    async with logged_in(gateway) as client:
        await reads(client, "filler.Online", True)
        await asyncio.to_thread(gateway.reload, config.replace('role = "operator"', 'role = "viewer"'))
        assert await call(client, f"{MACHINE}.Stop") == "BadUserAccessDenied"
    assert machine.writes == []


async def test_a_new_password_ends_the_rights_of_an_open_session(packgate, machine):
    config = INSECURE + machine.section() + BOUND
    hashed = subprocess.check_output([BINARY, "hash-password"], input="another secret\n", text=True, timeout=WAIT_LIMIT)
    changed = re.sub(r"\$argon2[^\"]+", hashed.strip(), config)
    gateway = packgate(config)
    async with logged_in(gateway) as client:
        await reads(client, "filler.Online", True)
        await asyncio.to_thread(gateway.reload, config)
        assert await write(client, SPEED, 1, "Float") == "Good"
        await asyncio.to_thread(gateway.reload, changed)
        assert await write(client, SPEED, 2, "Float") == "BadUserAccessDenied"
        assert await call(client, f"{MACHINE}.Stop") == "BadUserAccessDenied"
    async with await encrypted(gateway, "operator", "another secret") as client:
        assert await write(client, SPEED, 3, "Float") == "Good"
    assert machine.writes == [(402, real(1)), (402, real(3))]


async def test_a_write_that_the_machine_refuses_or_never_answers_is_not_good(packgate, machine):
    async with logged_in(packgate(INSECURE + machine.section() + BOUND)) as client:
        await reads(client, "filler.Online", True)
        machine.on_write = lambda _tag, _value: 0x8888
        assert await write(client, SPEED, 1, "Float") == "BadDeviceFailure"

        def hang_up(_tag, _value):
            raise ConnectionError

        machine.on_write = hang_up
        assert await write(client, SPEED, 2, "Float") == "BadUnknownResponse"
        await reads(client, SPEED, 900)
    assert machine.writes == [(402, real(1)), (402, real(2))]


async def test_a_call_that_waits_for_its_machine_blocks_nobody(packgate, machine):
    release = threading.Event()
    machine.on_write = lambda tag, _value: None if tag != 5003 or release.wait(60) else 0x8888
    slow = machine.section().replace('"10s"', '"60s"')
    async with logged_in(packgate(INSECURE + slow + BOUND + machine.section("other") + BOUND)) as client:
        await reads(client, f"{STATUS}.StateCurrent", 6)
        await reads(client, "other.Online", True)
        waiting = asyncio.create_task(call(client, f"{EXECUTE}.Hold"))
        await until(lambda: machine.writes, [(5003, 4)])
        assert await write(client, "other.WS_Set_Mach_Spd", 500, "Float") == "Good"
        await (await subscribe(client, "other.WS_Set_Mach_Spd")).sees("other.WS_Set_Mach_Spd", 500)
        assert not waiting.done()
        release.set()
        assert await waiting == "Good"


async def recorded(client, event_type):
    """The id and the message of each event of this type in the machine's history."""
    period = datetime.now(UTC) - timedelta(hours=1), datetime.now(UTC) + timedelta(hours=1)
    events = await node(client, "filler").read_event_history(*period, evtypes=ua.NodeId(event_type, 2))
    return [(event.EventId, event.Message.Text) for event in events]


async def test_a_machine_that_does_not_arrive_raises_an_event(packgate, machine):
    async with logged_in(packgate(INSECURE + machine.section() + 'command_timeout = "2s"\n' + BOUND)) as client:
        await reads(client, f"{STATUS}.StateCurrent", 6)
        recorder = await listen(client, node(client, "filler"), ua.NodeId(1010, 2))
        assert await call(client, f"{MACHINE}.Stop") == "Good"
        assert (await recorder.hears("Stop timed out")).Command == "Stop"
        await reads(client, f"{STATUS}.StateChangeInProcess", False)
        assert await read(client, f"{STATUS}.StateCurrent") == 6
        await until(lambda: recorded(client, 1010), [(event.EventId, event.Message.Text) for event in recorder.events])


@pytest.mark.parametrize("method", ["RequestOrder", "SetProduct"])
async def test_an_order_is_requested_then_active_then_previous(packgate, machine, method):
    async with logged_in(packgate(INSECURE + machine.section() + ORDERS)) as client:
        await client.load_data_type_definitions()
        await reads(client, "filler.WS_Tot_Bottles", 41169)
        assert await read(client, "filler.Orders.Active.Id") == "BadNoData"
        recorder = await listen(client, node(client, "filler"), ua.NodeId(1011, 2))

        def product(**variables):
            descriptors = [ua.PackMLDescriptorDataType(Name=name, Value=value) for name, value in variables.items()]
            return [ua.PackMLProductDataType(ProductID=7, ProcessVariables=descriptors)]

        if method == "SetProduct":
            assert await call(client, "filler.PackML.SetProduct", product(Colour=1)) == "BadNotSupported"
            assert await call(client, "filler.PackML.SetProduct", product(OrderId=2**24 + 1)) == "BadOutOfRange"
            assert await call(client, "filler.PackML.SetProduct", product(OrderId=4711, Target=500)) == "Good"
        else:
            assert await call(client, "filler.RequestOrder", "4711", uint32(0), "Bock", uint32(0)) == "BadOutOfRange"
            assert await call(client, "filler.RequestOrder", "4711", uint32(0), "Pils", uint32(500)) == "Good"
        assert machine.writes == [(30003, 33), (62, 0), (61, 4711)]
        await reads(client, "filler.Orders.Requested.Status", "requested")

        machine.values[63] = 4711
        await reads(client, "filler.Orders.Active.Id", "4711")
        machine.values |= {50005: 41189, 50011: 14}
        expected = {"Product": 7, "Recipe": "Pils", "Target": 500, "Produced": 20, "Good": 18, "Rejected": 2}
        for name, value in expected.items():
            await reads(client, f"filler.Orders.Active.{name}", value)
        machine.values[63] = 4712
        await reads(client, "filler.Orders.Previous.Id", "4711")
        assert await read(client, "filler.Orders.Previous.Start") < await read(client, "filler.Orders.Previous.End")
        await recorder.hears("Order 4712: active")
        assert len(recorder.events) == 4
        await until(lambda: recorded(client, 1011), [(event.EventId, event.Message.Text) for event in recorder.events])


async def test_an_operator_acknowledges_an_alarm_and_resets_the_times(packgate, machine):
    machine.values |= {300: 1024, 10000: 17}
    async with logged_in(packgate(INSECURE + machine.section())) as client:
        await client.load_data_type_definitions()
        await reads(client, "filler.PackML.Admin.StopReason.ID", 17)
        assert (await read(client, "filler.PackML.Admin.StopReason")).AckDateTime.year == 1601
        assert await call(client, "filler.Acknowledge", int32(99)) == "BadOutOfRange"
        assert await call(client, "filler.Acknowledge", int32(17)) == "Good"
        [alarm] = await read(client, "filler.PackML.Admin.Alarm")
        assert alarm.AckDateTime >= alarm.DateTime

        async def time_held():
            return (await read(client, "filler.PackML.Admin.StateCumulativeTime"))[1][11]

        async def has_been_held():
            return await time_held() > 0

        await until(has_been_held)
        machine.values[300] = 128
        await reads(client, f"{STATUS}.StateCurrent", 6)
        assert await call(client, "filler.ResetTimes", False) == "Good"
        assert await time_held() == 0
    assert machine.writes == []
