"""The gateway as an OPC UA client of machines made with asyncua and node-opcua."""

import asyncio
import contextlib
import hashlib
import json
import re
import struct
import urllib.request
from pathlib import Path

from asyncua import ua
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from asyncua.crypto.permission_rules import User, UserRole
from cryptography.x509.oid import ExtendedKeyUsageOID
from harness import WAIT_LIMIT, free_port, real, until
from opcua_harness import SECURE
from opcua_machine import new_server, packml_machines, section, ws_read
from pymodbus.client import AsyncModbusTcpClient

OPEN = 'security = "none"\n'
MODBUS = '[modbus]\nlisten = "127.0.0.1:0"\nwrite_from = ["127.0.0.1"]\n'
DONE, WRONG_STATE, NOT_SUPPORTED, REFUSED = 2, 4, 5, 8
# Each PackML state with its number and its WS value, in an order in which no two neighbours look alike over WS.
STATES = {
    "Clearing": (1, 1048576),
    "Stopped": (2, 1),
    "Starting": (3, 2),
    "Idle": (4, 32768),
    "Suspended": (5, 4),
    "Execute": (6, 128),
    "Stopping": (7, 256),
    "Aborting": (8, 512),
    "Aborted": (9, 1024),
    "Holding": (10, 8192),
    "Held": (11, 16384),
    "Unholding": (12, 65536),
    "Suspending": (13, 131072),
    "Unsuspending": (14, 262144),
    "Resetting": (15, 524288),
    "Completing": (16, 256),
    "Complete": (17, 1),
}


def url(server):
    return server.endpoint.geturl()


def pinned(machine):
    return MODBUS + machine.replace("[[machine]]\n", "[[machine]]\nmodbus_unit = 1\n")


async def shows(gateway, tag, expected, name="packer"):
    await until(lambda: ws_read(gateway, tag, name), expected)


async def logs(gateway, part):
    await until(lambda: part in gateway.log())


class Controller:
    """Reads and commands unit 1 of the gateway's Modbus server."""

    def __init__(self, gateway):
        self.client = AsyncModbusTcpClient("127.0.0.1", port=gateway.port("modbus"), timeout=60, retries=0)

    async def __aenter__(self):
        assert await self.client.connect()
        return self

    async def __aexit__(self, *_):
        self.client.close()

    async def read(self, address):
        reply = await self.client.read_holding_registers(address, count=2, device_id=1)
        return None if reply.isError() else reply.registers[0] << 16 | reply.registers[1]

    async def request(self, address, bits):
        """Gives a command (100), a unit mode (104) or a speed (108), and returns the result."""
        before = await self.read(114)
        for edge in (0, 1):
            await self.client.write_registers(
                address, struct.unpack(">4H", struct.pack(">II", bits, edge)), device_id=1
            )
        await until(lambda: self.read(114), before + 1)
        await until(self._finished)
        return await self.read(112)

    async def _finished(self):
        return await self.read(112) != 1


async def test_a_packml_machine_is_read_over_ws_in_all_17_states(packgate):
    async with packml_machines("Packer") as [machine]:
        gateway = packgate(pinned(section(url(machine.server), OPEN)))
        async with Controller(gateway) as controller:
            for state, (number, ws_value) in STATES.items():
                await machine.enter(state)
                await shows(gateway, 300, ws_value)
                await until(lambda: controller.read(6), number)

        await machine.enter("Suspended")
        await machine.set("Status.EquipmentStarved", True, "Boolean")
        await shows(gateway, 300, 8)
        await machine.set("Status.EquipmentBlocked", True, "Boolean")
        await shows(gateway, 300, 16)
        await machine.enter("Held")
        await machine.set(
            "Admin.StopReason", machine.structure("PackMLAlarmDataType")(ID=41, Value=7), "ExtensionObject"
        )
        await machine.set("Admin.Warning", [machine.structure("PackMLAlarmDataType")(ID=401)], "ExtensionObject")
        await machine.count("ProdProcessedCount", 1500)
        await machine.count("ProdDefectiveCount", 12)
        for tag, value in {300: 1024, 10000: 41, 20000: 401, 50220: 1500, 50240: 12, 401: real(120.5), 100: 8}.items():
            await shows(gateway, tag, value)
        assert await ws_read(gateway, 50005) is None

        await machine.set("Status.CurMachSpeed", 99.0, "Float", ua.StatusCodes.UncertainLastUsableValue)
        await shows(gateway, 401, None)
        await machine.set("BaseStateMachine.CurrentState", None, "Null", ua.StatusCodes.BadCommunicationError)
        await shows(gateway, 300, None)
        assert not (gateway.folder / "data").exists()


async def test_commands_mode_and_speed_use_the_methods_of_the_named_machine(packgate):
    async with packml_machines("Packer", "Wrapper") as [other, machine]:
        address = url(machine.server)
        gateway = packgate(pinned(section(address, OPEN)))
        await logs(gateway, "several machines; set `object`")

        await asyncio.to_thread(gateway.reload, pinned(section(address, OPEN + 'object = "Wrapper"')))
        await shows(gateway, 300, 1)
        async with Controller(gateway) as controller:
            assert await controller.request(100, 1) == NOT_SUPPORTED

        await asyncio.to_thread(gateway.reload, pinned(section(address, OPEN + 'object = "Wrapper"\nmethods = true')))
        await shows(gateway, 300, 1)
        async with Controller(gateway) as controller:
            assert await controller.request(100, 4) == WRONG_STATE
            assert machine.calls == []
            assert await controller.request(104, 3) == DONE
            assert await controller.request(108, real(80.5)) == DONE
            for command in [1, 2, 4, 5, 10, 1, 8, 9, 1, 2]:
                assert await controller.request(100, command) == DONE
            assert await controller.request(100, 6) == NOT_SUPPORTED
            machine.refusal = ua.StatusCodes.BadInvalidState
            assert await controller.request(100, 3) == REFUSED
        assert machine.calls == [
            ("SetUnitMode", 3),
            ("SetMachSpeed", 80.5),
            ("MachineState.Reset",),
            ("ExecuteState.Start", []),
            ("ExecuteState.Hold",),
            ("ExecuteState.Unhold",),
            ("ExecuteState.ToComplete",),
            ("ExecuteState.Reset",),
            ("BaseStateMachine.Abort",),
            ("BaseStateMachine.Clear",),
            ("MachineState.Reset",),
            ("ExecuteState.Start", []),
            ("MachineState.Stop",),
        ]
        assert other.calls == []


def why_down(gateway):
    address = f"http://127.0.0.1:{gateway.port('web')}/api/v1/machines/packer"
    with urllib.request.urlopen(address, timeout=WAIT_LIMIT) as reply:
        return json.load(reply)["why_down"] or ""


def processed_total(gateway):
    with urllib.request.urlopen(gateway.address("metrics"), timeout=WAIT_LIMIT) as reply:
        found = re.search(r"^packml_processed_total\S* (\S+)$", reply.read().decode(), re.MULTILINE)
    return found and float(found[1])


async def test_a_signed_counter_counts_on_through_its_overflow(packgate):
    async with packml_machines("Packer") as [machine]:
        await machine.count("ProdProcessedCount", 2**31 - 3)
        gateway = packgate('[http]\nlisten = "127.0.0.1:0"\n' + section(url(machine.server), OPEN))
        await until(lambda: processed_total(gateway), 0)
        await machine.count("ProdProcessedCount", -(2**31) + 4)
        await shows(gateway, 50220, 2**31 + 4)
        await until(lambda: processed_total(gateway), 7)


async def plain_server():
    """A PLC that knows no companion specification, and its variables by name."""
    server = await new_server()
    namespace = await server.register_namespace("urn:example:plc")
    variables = {}
    for name, value, kind in [
        ("State", 6, "Int16"),
        ("Count", 41169, "UInt64"),
        ("Oven", 104.5, "Double"),
        ("Recipe", 3, "Byte"),
        ("Command", 0, "Int16"),
        ("Request", False, "Boolean"),
    ]:
        variant = ua.Variant(value, ua.VariantType[kind])
        variables[name] = await server.nodes.objects.add_variable(ua.NodeId(name, namespace), name, variant)
        await variables[name].set_writable()
    return server, variables


NODES = """[machine.opcua.nodes]
StateCurrent = "nsu=urn:example:plc;s=State"
WS_Tot_Bottles = "ns=2;s=Count"
WS_Tot_Rej = "ns=2;s=Missing"
WS_Bottle_Type = "ns=2;s=Recipe"
oven = { node = "ns=2;s=Oven", number = 41001 }
CntrlCmd = "ns=2;s=Command"
CmdChangeRequest = "ns=2;s=Request"
"""


async def test_listed_nodes_are_read_and_written_in_their_own_types(packgate):
    server, variables = await plain_server()
    async with server:
        config = pinned(section(url(server), OPEN + NODES))
        gateway = packgate(config.replace("poll =", 'writable = ["WS_Bottle_Type"]\nhandshake = "2s"\npoll ='))
        for tag, value in {300: 128, 50005: 41169, 41001: real(104.5), 30003: 3, 50011: None}.items():
            await shows(gateway, tag, value)
        await logs(gateway, "WS_Tot_Rej: the server has no node ns=2;s=Missing")
        await variables["Count"].write_value(41200, ua.VariantType.UInt64)
        await shows(gateway, 50005, 41200)

        for value, code in [("50", 0), ("300", 1)]:
            write = ("write", "packgate.toml", "packer", "WS_Bottle_Type", value, "--yes")
            assert (await asyncio.to_thread(gateway.run, *write)).returncode == code
            assert await variables["Recipe"].read_value() == 50

        async with Controller(gateway) as controller:
            hold = asyncio.create_task(controller.request(100, 4))
            await until(variables["Request"].read_value)
            assert await variables["Command"].read_value() == 4
            await variables["State"].write_value(11, ua.VariantType.Int16)
            assert await hold == DONE
            await until(variables["Request"].read_value, False)


class Proxy:
    """Stands between the gateway and a server, and can cut, hold up or silence the connections."""

    def __init__(self, port):
        self.port, self.silent, self.writers = port, False, []
        self.flowing = asyncio.Event()
        self.flowing.set()

    async def _copy(self, reader, writer):
        with contextlib.suppress(ConnectionError), contextlib.closing(writer):
            while data := await reader.read(65536):
                await self.flowing.wait()
                if not self.silent:
                    writer.write(data)

    async def accept(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.port)
        self.writers.append(writer)
        await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))

    def cut(self):
        for writer in self.writers:
            writer.close()


async def test_a_silent_or_cut_link_shows_as_down_and_recovers(packgate):
    server, variables = await plain_server()
    proxy = Proxy(server.endpoint.port)
    async with server, await asyncio.start_server(proxy.accept, "127.0.0.1", 0) as listener:
        # The server advertises its own port, so the gateway must keep to the configured one for this to work.
        address = f"127.0.0.1:{listener.sockets[0].getsockname()[1]}"
        gateway = packgate(section(address, OPEN + NODES).replace('"20s"', '"2s"'))
        await shows(gateway, 50005, 41169)

        proxy.silent = True
        await shows(gateway, 50005, None)
        await variables["Count"].write_value(50000, ua.VariantType.UInt64)
        proxy.silent = False
        proxy.cut()
        await shows(gateway, 50005, 50000)

        before = gateway.log().count("online")
        proxy.cut()
        await until(lambda: gateway.log().count("online") > before)
        await variables["Count"].write_value(50001, ua.VariantType.UInt64)
        await shows(gateway, 50005, 50001)

        # The session lives on, but nothing reports changes any more.
        service = server.iserver.subscription_service
        await service.delete_subscriptions(list(service.subscriptions))
        await variables["Count"].write_value(50002, ua.VariantType.UInt64)
        await shows(gateway, 50005, 50002)
        gateway.process.terminate()
        await until(gateway.process.poll, 0)
        assert not service.subscriptions


async def test_a_value_that_never_changes_is_good_again_after_it_was_stale(packgate):
    server, _ = await plain_server()
    proxy = Proxy(server.endpoint.port)
    async with server, await asyncio.start_server(proxy.accept, "127.0.0.1", 0) as listener:
        address = f"127.0.0.1:{listener.sockets[0].getsockname()[1]}"
        gateway = packgate(section(address, OPEN + NODES).replace("poll =", 'stale_after = "1s"\npoll ='))
        await shows(gateway, 50005, 41169)
        proxy.flowing.clear()
        await shows(gateway, 50005, None)
        proxy.flowing.set()
        await shows(gateway, 50005, 41169)
        assert len(proxy.writers) == 2, "one connection for the endpoints and one for the session, so no reconnect"


async def test_a_machine_in_both_models_is_one_machine_and_its_server_must_trust_the_gateway(packgate, tmp_path):
    simulated = '[simulation]\nfaults = false\n[[machine]]\nname = "filler"\nsimulate = "filler"\ntimeout = "20s"\n'
    first = packgate(SECURE + simulated, folder=tmp_path / "first")
    keys = 'server_certificate = "first/data/pki/own/cert.der"\nuser = "operator"\npassword = "secret"\nmethods = true'
    second = packgate(pinned(section(first.address("opcua"), keys, "filler")))
    await logs(second, "does it trust")
    assert first.run("trust", "packgate.toml", str(tmp_path / "data/pki/own/cert.der")).returncode == 0
    for tag, value in {300: 128, 403: real(600), 10000: 0, 50220: None}.items():
        await shows(second, tag, value, "filler")
    async with Controller(second) as controller:
        assert await controller.request(100, 4) == DONE
    await shows(second, 300, 16384, "filler")


class Doorman:
    def __init__(self):
        self.attempts = []

    def get_user(self, _server, username=None, password=None, certificate=None):
        self.attempts.append((username, password))
        return User(role=UserRole.User) if certificate and self.attempts[-1] == ("gateway", "s3cret") else None


async def test_an_encrypted_machine_gets_the_password_only_once_its_certificate_is_trusted(packgate, tmp_path):
    server, _ = await plain_server()
    certificate, key, doorman = tmp_path / "plc.der", tmp_path / "plc.pem", Doorman()
    uses = [ExtendedKeyUsageOID.SERVER_AUTH]
    await setup_self_signed_certificate(key, certificate, server.get_application_uri(), "plc.example", uses, {})
    await server.load_certificate(certificate)
    await server.load_private_key(key)
    server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
    server.set_identity_tokens([ua.UserNameIdentityToken])
    server.iserver.set_user_manager(doorman)
    thumbprint = hashlib.sha1(certificate.read_bytes()).hexdigest()
    (tmp_path / "password.txt").write_bytes(b"s3cret\r\n")
    login = 'user = "gateway"\npassword_file = "password.txt"\n'

    def run(keys):
        return packgate(section(url(server), keys + NODES))

    async def refused(keys, reason):
        gateway = run(keys)
        await logs(gateway, reason)
        assert await ws_read(gateway, 300) is None
        await asyncio.to_thread(gateway.stop)
        return gateway.log()

    async with server:
        await refused(OPEN, "the server offers SignAndEncrypt with Basic256Sha256")
        await refused("", "the server needs a `user` and `password`")
        await refused(f"{login}server_certificate = '{'0' * 40}'\n", "is not the configured one")
        trust = re.search(r"server_certificate = '\w+'", await refused(login, "is not trusted yet"))[0] + "\n"
        assert thumbprint in trust
        assert doorman.attempts == []
        await refused(trust + 'user = "gateway"\npassword = "guess"\n', "check `user` and `password`")

        for keys in [trust, 'server_certificate = "plc.der"\n']:
            gateway = run(login + keys)
            await shows(gateway, 50005, 41169)
            assert "s3cret" not in gateway.log()
            await asyncio.to_thread(gateway.stop)
        assert list((tmp_path / "data/pki/trusted").iterdir()) == []


async def test_with_sign_a_machine_is_read_over_a_signed_channel_and_over_no_other(packgate, tmp_path):
    certificate = tmp_path / "plc.der"
    key = tmp_path / "plc.pem"

    async def server_with(policy):
        server, _ = await plain_server()
        uses = [ExtendedKeyUsageOID.SERVER_AUTH]
        await setup_self_signed_certificate(key, certificate, server.get_application_uri(), "plc.example", uses, {})
        await server.load_certificate(certificate)
        await server.load_private_key(key)
        server.set_security_policy([ua.SecurityPolicyType[policy]])
        return server

    keys = 'security = "sign"\nserver_certificate = "plc.der"\n' + NODES
    async with await server_with("Basic256Sha256_Sign") as server:
        gateway = packgate(section(url(server), keys))
        await shows(gateway, 50005, 41169)
        await asyncio.to_thread(gateway.stop)

    async with await server_with("NoSecurity") as server:
        gateway = packgate('[http]\nlisten = "127.0.0.1:0"\n' + section(url(server), keys))
        await until(lambda: "the server offers" in why_down(gateway))
        assert await ws_read(gateway, 50005) is None


@contextlib.asynccontextmanager
async def ws_machine(folder):
    """The address of the node-opcua filler, and a function that steers it."""
    port, script = free_port(), Path(__file__).with_name("ws_opcua_machine.mjs")
    pipes = {"stdin": asyncio.subprocess.PIPE, "stdout": asyncio.subprocess.PIPE}
    process = await asyncio.create_subprocess_exec("node", script, str(port), folder, **pipes)

    async def answered():
        while (line := await process.stdout.readline()) != b"ok\n":
            assert line, "the machine ended"

    async def steer(**change):
        process.stdin.write(json.dumps(change).encode() + b"\n")
        await answered()

    try:
        await answered()
        yield f"127.0.0.1:{port}", steer
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()


async def test_an_opc_40600_machine_keeps_its_substates_and_data_points(packgate, tmp_path):
    async with ws_machine(tmp_path) as (address, steer):
        config = pinned(section(address, OPEN, "filler"))
        gateway = packgate(config)
        for tag, value in {300: 128, 100: 8, 50005: 41169, 30003: 33, 10000: 0, 50011: None, 401: None}.items():
            await shows(gateway, tag, value, "filler")

        async with Controller(gateway) as controller:
            for states, ws_value, number, starved in [
                (["Suspended", "Lack"], 8, 5, 1),
                (["Suspended", "TailbackBranchLine"], 64, 5, 0),
                (["Suspended", "LackBranchLine"], 32, 5, 1),
                (["Suspended", "Prepared"], 4, 5, 0),
                (["Held", "ExternalFailure"], 2048, 11, 0),
                (["Held", "EquipmentFailure"], 1024, 11, 0),
                (["Idle"], 32768, 4, 0),
            ]:
                await steer(states=["Cleared", "Running", *states])
                await shows(gateway, 300, ws_value, "filler")
                assert (await controller.read(6), await controller.read(14)) == (number, starved)
            await steer(states=["Aborted"], alarm=17)
            await until(lambda: controller.read(6), 9)
            await shows(gateway, 10000, 17, "filler")

            # The speed is per hour, and is withheld until the configuration says so.
            await logs(gateway, "WS_Cur_Mach_Spd = { unit = ")
            tags = 'WS_Cur_Mach_Spd = { unit = "1/h" }\nKRO_Valve_Cycles = { number = 50011, type = "Unsigned32" }'
            await asyncio.to_thread(gateway.reload, f"{config}[machine.tags]\n{tags}")
            await until(lambda: controller.read(16), real(900))
            await shows(gateway, 50011, 777, "filler")
