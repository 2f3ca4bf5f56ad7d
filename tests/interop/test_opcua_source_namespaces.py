"""The OPC UA source against servers whose namespaces change."""

import asyncio

import pytest
from asyncua import ua
from harness import until
from opcua_quirks import URI, Packer, config, named, names_in, running_plc
from test_opcua_source import DONE, Controller, pinned

NAMESPACE_ARRAY = ua.ObjectIds.Server_NamespaceArray
OVEN = f'oven = {{ node = "{named("Oven")}", access = "RW" }}\n'
# So that only the check before a write can see a change.
NO_HEARTBEAT = 'writable = ["oven"]\nheartbeat = "1h"\n'


async def test_a_node_whose_namespace_has_moved_is_neither_read_nor_written(packgate):
    async with running_plc() as plc:
        await plc.add("Oven", 104.5)
        nodes = f'by_uri = "{named("Oven")}"\nby_index = {{ node = "ns=2;s=Oven", access = "RW" }}'
        packer = Packer(packgate(plc.config(nodes, 'writable = ["by_index"]')))
        await packer.shows(by_uri=104.5, by_index=104.5)
        assert packer.findings() == {}
        check = packer.gateway.run("check", "packgate.toml")
        assert check.returncode == 0
        assert "nsu=URI;s=Oven" in check.stdout + check.stderr

        # A new program puts another namespace first, while the session goes on.
        plc.namespace = 3
        await plc.add("State", 6, "Int32")
        await plc.add("Oven", 99.0)
        uris = await plc.server.get_namespace_array()
        await plc.server.nodes.namespace_array.write_value([*uris[:2], "urn:example:other", URI])
        assert named("Oven") in await packer.finds("namespace_moved", "by_index")
        await packer.shows(by_uri=99, by_index="unmapped")
        assert (await packer.write("by_index", "1")).returncode == 1
        assert plc.quirks.count("Write") == 0


async def test_a_namespace_that_is_replaced_gives_a_warning(packgate):
    async with running_plc() as plc:
        index = await plc.server.register_namespace("urn:example:old")
        await plc.server.nodes.objects.add_variable(ua.NodeId("Oven", index), "Oven", 104.5)
        packer = Packer(packgate(plc.config(f'oven = "ns={index};s=Oven"')))
        await packer.shows(oven=104.5)
        uris = await plc.server.get_namespace_array()
        await plc.server.nodes.namespace_array.write_value([*uris[:index], "urn:example:new"])
        assert "may have moved" in await packer.finds("namespace_moved", "oven")
        await until(lambda: packer.gateway.log().count("online"), 2)
        await packer.shows(oven=104.5)


async def test_a_namespace_that_moves_in_two_steps_is_never_written_at_its_old_index(packgate):
    async with running_plc() as plc:
        await plc.add("Oven", 104.5)
        nodes = '[machine.opcua.nodes]\nStateCurrent = "ns=2;s=State"\noven = { node = "ns=2;s=Oven", access = "RW" }'
        keys = 'writable = ["oven"]\nheartbeat = "200ms"'
        packer = Packer(packgate(config(plc.address, f'security = "none"\n{nodes}', keys)))
        await packer.shows(oven=104.5)

        await plc.set_namespaces("urn:example:new")
        assert "nsu=urn:example:new" in await packer.finds("namespace_moved", "oven")
        await packer.shows(oven=104.5)
        assert "may have moved" in (await packer.write("oven", "1")).stderr

        await plc.set_namespaces("urn:example:new", URI)
        await until(lambda: named("Oven") in packer.findings().get(("namespace_moved", "oven"), ""))
        await until(lambda: packer.tags()["oven"] in ("unmapped", "down"))
        assert (await packer.write("oven", "1")).returncode == 1
        assert plc.quirks.count("Write") == 0

        await plc.set_namespaces(URI)
        await packer.loses("namespace_moved", "oven")
        await packer.shows(oven=104.5)
        assert (await packer.write("oven", "1")).returncode == 0


async def test_a_write_just_after_the_namespaces_have_changed_is_not_sent(packgate):
    async with running_plc() as plc:
        await plc.add("Oven", 104.5)
        packer = Packer(packgate(plc.config(OVEN, NO_HEARTBEAT)))
        await packer.shows(oven=104.5)
        await plc.set_namespaces(URI, "urn:example:further")
        assert (await packer.write("oven", "1")).returncode == 0
        assert plc.quirks.count("CreateSession") == 1

        await plc.set_namespaces("urn:example:new", URI)
        assert (await packer.write("oven", "2")).returncode == 1
        assert plc.quirks.count("Write") == 1


@pytest.mark.parametrize("status", ["BadResourceUnavailable", "BadNotReadable"])
async def test_a_write_waits_for_the_namespaces_and_a_stop_does_not(packgate, status):
    async with running_plc() as plc:
        await plc.add("Oven", 104.5)
        await plc.add("Halt", 0.0)
        nodes = OVEN + f'halt = {{ node = "{named("Halt")}", access = "RW" }}'
        keys = NO_HEARTBEAT + 'commands.stop = { tag = "halt", value = 1, latch = true }'
        packer = Packer(packgate(pinned(plc.config(nodes, keys))))
        await packer.shows(oven=104.5)
        await until(lambda: plc.quirks.reads_of(NAMESPACE_ARRAY), 2)

        refusal = getattr(ua.StatusCodes, status)
        plc.quirks.before["Read"] = lambda read: refusal if NAMESPACE_ARRAY in names_in(read) else None
        write = asyncio.create_task(packer.write("oven", "1"))
        await until(lambda: plc.quirks.reads_of(NAMESPACE_ARRAY) >= 4)
        assert plc.quirks.count("Write") == 0
        assert (("namespaces_unread", None) in packer.findings()) == (status == "BadNotReadable")

        async with Controller(packer.gateway) as controller:
            stop = asyncio.create_task(controller.request(100, 3))
            await until(plc.node("Halt").read_value, 1)
            await plc.set("State", 2, "Int32")
            assert await stop == DONE
        del plc.quirks.before["Read"]
        await write
        assert (await packer.write("oven", "2")).returncode == 0
        assert ("namespaces_unread", None) not in packer.findings()
        assert plc.quirks.count("CreateSession") == 1
