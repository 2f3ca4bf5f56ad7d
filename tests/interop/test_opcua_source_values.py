"""The OPC UA source with elements of arrays, counters beyond 32 bits, and namespaces that move."""

import asyncio

import pytest
from asyncua import ua
from harness import until
from opcua_quirks import URI, Packer, named, running_plc


def element(tag, name, index, more=""):
    return f'{tag} = {{ node = "{named(name)}", index = {index}{more} }}\n'


@pytest.mark.parametrize("is_polled", [False, True])
async def test_each_element_of_an_array_is_good_or_bad_alone(packgate, is_polled):
    async with running_plc() as plc:
        await plc.add("Heads", [10.0, 20.0, 30.0])
        await plc.add("Grid", [[1.0, 2.0], [3.0, 4.0]])
        await plc.add("Oven", 104.5)
        if is_polled:
            plc.quirks.give_no_subscription()
        nodes = "".join(element(f"head{index}", "Heads", index) for index in range(4))
        nodes += element("oven", "Oven", 0) + element("cell", "Grid", 1) + f'heads = "{named("Heads")}"'
        packer = Packer(packgate(plc.config(nodes)))
        await packer.shows(head0=10, head1=20, head2=30, head3="unmapped")
        await packer.shows(oven="unmapped", cell="unmapped", heads="unmapped")
        for tag, text in {"head3": "only 3", "oven": "not an array", "cell": "dimensions", "heads": "`index`"}.items():
            assert text in await packer.finds("array_element", tag)

        await plc.set("Heads", [11.0, 21.0])
        await packer.shows(head0=11, head1=21, head2="unmapped")
        await packer.finds("array_element", "head2")
        await plc.set("Heads", [12.0, 22.0, 32.0, 42.0])
        await packer.shows(head0=12, head1=22, head2=32, head3=42)


def apply_index_ranges(plc):
    """asyncua itself ignores them."""

    async def read(request):
        if not any(node.IndexRange for node in request.NodesToRead):
            return None
        results = []
        for node in request.NodesToRead:
            part = (await plc.node(node.NodeId.Identifier).read_value())[int(node.IndexRange) :][:1]
            no_data = ua.DataValue(None, ua.StatusCode(ua.StatusCodes.BadIndexRangeNoData))
            results.append(ua.DataValue(ua.Variant(part, ua.VariantType.Int16)) if part else no_data)
        return ua.ReadResponse(Results=results)

    async def write(request):
        [node] = request.NodesToWrite
        whole = list(await plc.node(node.NodeId.Identifier).read_value())
        assert node.Value.Value.VariantType == ua.VariantType.Int16
        [whole[int(node.IndexRange)]] = node.Value.Value.Value
        await plc.set(node.NodeId.Identifier, whole, "Int16")
        return ua.WriteResponse(Results=[ua.StatusCode()])

    plc.quirks.before |= {"Read": read, "Write": write}


WRITABLE = "".join(element(f"head{index}", "Heads", index, ', access = "RW"') for index in (1, 2, 5))
WRITABLE += f'heads = {{ node = "{named("Heads")}", access = "RW" }}'


async def test_a_write_to_an_element_changes_only_that_element(packgate):
    async with running_plc() as plc:
        await plc.add("Heads", [10, 20, 30], "Int16")
        apply_index_ranges(plc)
        packer = Packer(packgate(plc.config(WRITABLE, 'writable = ["head1", "head2", "head5", "heads"]')))
        await packer.shows(head1=20)
        for tag, value, code in [("head1", "21", 0), ("head2", "31", 0), ("head1", "1.5", 1), ("head5", "1", 1)]:
            assert (await packer.write(tag, value)).returncode == code
        assert (await packer.write("heads", "1")).returncode == 1
        assert await plc.node("Heads").read_value() == [10, 21, 31]
        assert plc.quirks.count("Write") == 2


async def test_an_element_is_not_written_to_a_server_that_ignores_index_ranges(packgate):
    async with running_plc() as plc:
        await plc.add("Heads", [10, 20, 30], "Int16")
        packer = Packer(packgate(plc.config(WRITABLE, 'writable = ["head1"]')))
        await packer.shows(head1=20)
        await packer.finds("no_index_range", "head1")
        assert (await packer.write("head1", "21")).returncode == 1
        assert plc.quirks.count("Write") == 0


async def test_a_command_on_one_element_leaves_its_neighbour_writable(packgate):
    async with running_plc() as plc:
        await plc.add("Heads", [0, 0, 0], "Int16")
        apply_index_ranges(plc)
        keys = 'writable = ["head1"]\ncommands.stop = { tag = "head2", value = 1, latch = true }'
        packer = Packer(packgate(plc.config(WRITABLE, keys)))
        await packer.shows(head1=0)
        assert (await packer.write("head1", "1")).returncode == 0
        assert await plc.node("Heads").read_value() == [0, 1, 0]


@pytest.mark.parametrize(
    ("kind", "start", "is_polled"),
    [
        ("UInt64", 2**32 - 5, False),
        ("UInt64", 2**63 + 2**31, True),
        ("Int64", 7_000_000_000, False),
        ("Double", 5e9, True),
    ],
)
async def test_a_counter_beyond_32_bits_counts_and_is_never_shown_cut_short(packgate, kind, start, is_polled):
    async with running_plc() as plc:
        await plc.add("Count", start, kind)
        if is_polled:
            plc.quirks.give_no_subscription()
        nodes = f'WS_Tot_Bottles = "{named("Count")}"'
        packer = Packer(packgate(plc.config(nodes)))
        await packer.has("processed", 0)
        for made in (10, 25):
            await plc.set("Count", start + made, kind)
            await packer.has("processed", made)
        await packer.shows(WS_Tot_Bottles="implausible")

        wider = "Double" if kind == "Double" else "Unsigned64"
        fix = f'WS_Tot_Bottles = {{ type = "{wider}" }}'
        assert fix in await packer.finds("wide_counter", "WS_Tot_Bottles")
        await asyncio.to_thread(packer.gateway.reload, f"{plc.config(nodes)}[machine.tags]\n{fix}")
        await packer.shows(WS_Tot_Bottles=start + 25)


async def test_a_counter_in_a_real_counts_what_the_real_rounds_away(packgate):
    async with running_plc() as plc:
        await plc.add("Count", 5_000_000_000, "UInt64")
        packer = Packer(packgate(plc.config(f'made = "{named("Count")}"', 'processed = "made"')))
        await packer.has("processed", 0)
        await plc.set("Count", 5_000_000_010, "UInt64")
        await packer.has("processed", 10)
        await packer.finds("wide_counter", "made")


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
