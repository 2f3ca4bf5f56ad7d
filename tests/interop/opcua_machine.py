"""A machine made with asyncua from the official PackML NodeSet, for the gateway to read."""

import asyncio
import contextlib
import struct
from collections.abc import AsyncIterator
from typing import Any

from asyncua import Node, Server, ua
from harness import NODE_MODULES, Gateway, free_port
from opcua_harness import PACKML

BASE = ["BaseStateMachine"]
MACHINE = [*BASE, "MachineState"]
EXECUTE = [*MACHINE, "ExecuteState"]
LEADS_TO = {
    (*BASE, "Abort"): "Aborted",
    (*BASE, "Clear"): "Stopped",
    (*MACHINE, "Stop"): "Stopped",
    (*MACHINE, "Reset"): "Idle",
    (*EXECUTE, "Reset"): "Idle",
    (*EXECUTE, "Start"): "Execute",
    (*EXECUTE, "Hold"): "Held",
    (*EXECUTE, "Unhold"): "Execute",
    (*EXECUTE, "ToComplete"): "Complete",
}
"""Its command methods. It has no Suspend, which the standard leaves optional."""


async def new_server() -> Server:
    """A server without security, not yet started."""
    server = Server()
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{free_port()}/")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    return server


def section(address: str, keys: str = "", name: str = "packer") -> str:
    """A [[machine]] with a WS server, ending in [machine.opcua] with `keys`."""
    return (
        f'[[machine]]\nname = "{name}"\nprotocol = "opcua"\naddress = "{address}"\npoll = "200ms"\ntimeout = "20s"\n'
        f'reconnect_max = "500ms"\nws_server = {{ listen = "127.0.0.1:0" }}\n[machine.opcua]\n{keys}\n'
    )


async def ws_read(gateway: Gateway, tag: int, name: str = "packer") -> int | None:
    """A value from the gateway's WS server; None if that refuses."""
    reader, writer = await asyncio.open_connection("127.0.0.1", gateway.port(f"ws:{name}"))
    with contextlib.closing(writer):
        writer.write(struct.pack("<HHI", 2, tag, 0))
        status, _, value = struct.unpack("<HHI", await reader.readexactly(8))
    return None if status else int(value)


class PackMlMachine:
    """An instance of PackMLBaseObjectType."""

    def __init__(self, server: Server, namespace: int, root: Node) -> None:
        self.server, self.namespace, self.root = server, namespace, root
        self.calls: list[tuple[Any, ...]] = []
        self.refusal: int | None = None
        """The status with which methods fail."""

    async def node(self, *path: str) -> Node:
        return await self.root.get_child(
            [f"{0 if it in ('CurrentState', 'Id') else self.namespace}:{it}" for it in path]
        )

    async def set(self, path: str, value: Any, kind: str, status: int = ua.StatusCodes.Good) -> None:
        node = await self.node(*path.split("."))
        data = ua.DataValue(ua.Variant(value, ua.VariantType[kind]), ua.StatusCode(status))
        await self.server.write_attribute_value(node.nodeid, data)

    def structure(self, name: str) -> Any:
        """This server's class for a structure. asyncua binds `ua.<name>` once, perhaps to another server's."""
        return ua.get_type(ua.NodeId({"PackMLCountDataType": 14, "PackMLAlarmDataType": 15}[name], self.namespace))

    async def enter(self, state: str) -> None:
        """Looks the state up in the NodeSet. The texts are in another language, so only the ids can be used."""
        types = [self.server.get_node(ua.NodeId(number, self.namespace)) for number in (3, 2, 1)]
        inside = True
        for path, kind, holder in zip([BASE, MACHINE, EXECUTE], types, ["Cleared", "Running", state], strict=True):
            states = {it.BrowseName.Name: it.NodeId for it in await kind.get_children_descriptions()}
            current = ".".join([*path, "CurrentState"])
            if inside:
                inside = state not in states
                await self.set(
                    current + ".Id", ua.NodeId(states[holder if inside else state].Identifier, self.namespace), "NodeId"
                )
                await self.set(current, ua.LocalizedText("Zustand", "de"), "LocalizedText")
            elif path == EXECUTE:
                # As on real machines, one inactive state machine says so and the other keeps its old state.
                await self.set(current, None, "Null", ua.StatusCodes.BadStateNotActive)

    async def count(self, name: str, count: int) -> None:
        unit = ua.EUInformation("http://www.opcfoundation.org/UA/units/un/cefact", 4732983, ua.LocalizedText("piece"))
        counts = [
            self.structure("PackMLCountDataType")(1, "Bottles", unit, count, 9_000_000),
            self.structure("PackMLCountDataType")(2, "Caps", unit, 5),
        ]
        await self.set(f"Admin.{name}", counts, "ExtensionObject")

    def _method(self, path: tuple[str, ...]) -> Any:
        async def call(_parent: ua.NodeId, *arguments: ua.Variant) -> Any:
            self.calls.append((".".join(path[-2:]), *[argument.Value for argument in arguments]))
            if self.refusal:
                return ua.StatusCode(self.refusal)
            if path in LEADS_TO:
                await self.enter(LEADS_TO[path])
            elif path == ("SetUnitMode",):
                await self.set("Status.UnitModeCurrent", arguments[0].Value, "Int32")
            return []

        return call

    async def build(self) -> None:
        admin = await self.node("Admin")
        for name in ["ProdProcessedCount", "ProdDefectiveCount", "StopReason", "Warning"]:
            empty = ua.Variant(None) if name == "StopReason" else ua.Variant([], ua.VariantType.ExtensionObject)
            await admin.add_variable(
                ua.NodeId(0, 1), f"{self.namespace}:{name}", empty, datatype=ua.NodeId(ua.ObjectIds.Structure)
            )
        for path in LEADS_TO:
            arguments = [ua.VariantType.ExtensionObject] if path[-1] == "Start" else []
            parent = await self.node(*path[:-1])
            await parent.add_method(ua.NodeId(0, 1), f"{self.namespace}:{path[-1]}", self._method(path), arguments, [])
        for name in ["SetUnitMode", "SetMachSpeed"]:
            self.server.link_method(await self.node(name), self._method((name,)))
        await self.set("Status.UnitModeCurrent", 1, "Int32")
        await self.set("Status.CurMachSpeed", 120.5, "Float")
        await self.set("Status.EquipmentBlocked", False, "Boolean")
        await self.set("Status.EquipmentStarved", False, "Boolean")
        await self.enter("Stopped")


@contextlib.asynccontextmanager
async def packml_machines(*names: str) -> AsyncIterator[list[PackMlMachine]]:
    server = await new_server()
    await server.import_xml(NODE_MODULES / "node-opcua-nodesets/nodesets/Opc.Ua.PackML.NodeSet2.xml")
    await server.load_data_type_definitions()
    namespace = await server.get_namespace_index(PACKML)
    base = server.get_node(ua.NodeId(6, namespace))
    vendor_type = await base.add_object_type(1, "VendorMachineType")
    machines = []
    for name, kind in zip(names, [base, vendor_type], strict=False):
        folder = server.get_node(ua.NodeId(72, namespace))
        root = await folder.add_object(1, name, kind.nodeid, instantiate_optional=False)
        machines.append(PackMlMachine(server, namespace, root))
        await machines[-1].build()
    async with server:
        yield machines
