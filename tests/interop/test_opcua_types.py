"""Booleans and 64-bit values, from an asyncua server through the gateway to an asyncua client, and back."""

import contextlib
from datetime import UTC, datetime

from asyncua import ua
from harness import until
from opcua_harness import INSECURE, anonymous, counts, logged_in, node, plain, read, reads, status, subscribe, write
from opcua_machine import new_server

ODD = 2**53 + 1
"""The first integer that no Double holds."""
VARIABLES = {
    "energy": (2**64 - 1, "UInt64"),
    "offset": (-ODD, "Int64"),
    "ratio": (0.1, "Double"),
    "lamp": (True, "Boolean"),
    "small": (5, "Int32"),
    "bottles": (2**60 + 5, "UInt64"),
    "fault": (2**40 + 17, "Int64"),
}
MACHINE = """
[[machine]]
name = "meter"
protocol = "opcua"
address = "URL"
poll = "100ms"
timeout = "20s"
writable = ["energy", "offset", "ratio", "lamp", "small"]
record = ["energy", "offset", "ratio", "lamp"]
opcua.security = "none"
[machine.opcua.nodes]
energy = { node = "ns=1;s=energy", type = "UInt64", access = "RW" }
offset = { node = "ns=1;s=offset", type = "Int64", access = "RW", number = 1001 }
ratio = { node = "ns=1;s=ratio", type = "LReal", access = "RW" }
lamp = { node = "ns=1;s=lamp", type = "Boolean", access = "RW" }
small = { node = "ns=1;s=small", type = "Signed64", access = "RW" }
WS_Tot_Bottles = { node = "ns=1;s=bottles", type = "Unsigned64" }
WS_Not_Of_Fail_Code = { node = "ns=1;s=fault", type = "Signed64" }
"""
SIGNALS = ["energy", "offset", "ratio", "lamp"]


@contextlib.asynccontextmanager
async def meter(packgate):
    """A gateway in front of a server with VARIABLES, and the server's nodes by name."""
    server = await new_server()
    variables = {}
    for name, (value, kind) in VARIABLES.items():
        variant = ua.Variant(value, ua.VariantType[kind])
        variables[name] = await server.nodes.objects.add_variable(f"ns=1;s={name}", name, variant)
        await variables[name].set_writable()
    async with server:
        yield packgate(INSECURE + MACHINE.replace("URL", server.endpoint.geturl())), variables


async def test_values_are_read_followed_and_recorded_whole_in_their_own_types(packgate):
    start = datetime.now(UTC)
    async with meter(packgate) as (gateway, variables), anonymous(gateway) as client:
        for name in SIGNALS:
            value, kind = VARIABLES[name]
            variable = node(client, f"meter.{name}")
            await reads(client, f"meter.{name}", value)
            assert (await variable.read_data_value()).Value.VariantType.name == kind
            assert (await variable.read_data_type_as_variant_type()).name == kind

            async def recorded(variable=variable):
                history = await variable.read_raw_history(start, datetime.now(UTC), return_bounds=False)
                return [(plain(it), it.Value.VariantType.name) for it in history]

            await until(recorded, [(value, kind)])

        recorder = await subscribe(client, "meter.energy")
        await recorder.sees("meter.energy", 2**64 - 1)
        await variables["energy"].write_value(2**64 - 2, ua.VariantType.UInt64)
        await recorder.sees("meter.energy", 2**64 - 2)


async def test_only_a_signal_with_a_ws_number_shows_one(packgate):
    async with meter(packgate) as (gateway, _), anonymous(gateway) as client:
        assert await read(client, "meter.offset.WSTagNumber") == 1001
        assert await read(client, "meter.lamp.WSTagNumber") == 9000
        assert await read(client, "meter.energy.WSTagNumber") == "BadNodeIdUnknown"
        assert await node(client, "meter.energy").get_children() == []
        assert await status(node(client, "meter.energy").get_child("6:WSTagNumber")) == "BadNoMatch"


async def test_writes_arrive_whole_or_not_at_all(packgate):
    async with meter(packgate) as (gateway, variables), logged_in(gateway) as client:
        await reads(client, "meter.lamp", True)
        for name, value in zip(SIGNALS, [2**63 + 1, ODD, 1e-300, False], strict=True):
            assert await write(client, f"meter.{name}", value, VARIABLES[name][1]) == "Good"
            assert await variables[name].read_value() == value
        assert await write(client, "meter.energy", 5.0, "Double") == "BadTypeMismatch"
        assert await write(client, "meter.lamp", 1, "UInt32") == "BadTypeMismatch"

        assert await write(client, "meter.small", 6, "Int64") == "Good"
        assert await write(client, "meter.small", 2**32 + 7, "Int64") != "Good"
        assert await variables["small"].read_value() == 6


async def test_packml_counts_roll_over_and_a_code_is_never_cut_short(packgate):
    async with meter(packgate) as (gateway, variables), anonymous(gateway) as client:
        await client.load_data_type_definitions()
        await reads(client, "meter.WS_Tot_Bottles", 2**60 + 5)
        await variables["bottles"].write_value(2**60 + 8, ua.VariantType.UInt64)
        await reads(client, "meter.WS_Tot_Bottles", 2**60 + 8)
        await until(lambda: counts(client, "meter"), (8, 3))

        assert await read(client, "meter.WS_Not_Of_Fail_Code") == 2**40 + 17
        assert await read(client, "meter.PackML.Admin.StopReason.ID") == "BadSensorFailure"
