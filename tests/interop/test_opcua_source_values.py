"""The OPC UA source with elements of arrays, counters of each width, and nodes that give no value."""

import asyncio

import pytest
from asyncua import ua
from harness import until
from opcua_quirks import Packer, named, running_plc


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
        await packer.loses("array_element", "head3")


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
        assert not any(kind == "array_overwritten" for kind, _ in packer.findings())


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


@pytest.mark.parametrize("lands", ["on the whole array", "on the first element"])
@pytest.mark.parametrize("access", ["RW", "W"])
async def test_a_server_that_applies_index_ranges_only_to_reads_gets_no_second_write(packgate, lands, access):
    async with running_plc() as plc:
        await plc.add("Heads", [10, 20, 30], "Int16")
        await plc.add("Others", [1, 2], "Int16")
        apply_index_ranges(plc)

        async def ignore_range(request):
            rest = [20, 30] if lands == "on the first element" else []
            await plc.set("Heads", request.NodesToWrite[0].Value.Value.Value + rest, "Int16")
            return ua.WriteResponse(Results=[ua.StatusCode()])

        plc.quirks.before["Write"] = ignore_range
        nodes = element("head", "Heads", 1, f', access = "{access}"') + element("other", "Others", 1, ', access = "RW"')
        packer = Packer(packgate(plc.config(nodes, 'writable = ["head", "other"]')))
        await packer.shows(other=2)
        await packer.write("head", "8")
        await packer.finds("array_overwritten", "head")

        plc.quirks.hang_up()
        await until(lambda: packer.gateway.log().count("online"), 2)
        assert "has overwritten" in (await packer.write("other", "9")).stderr
        assert plc.quirks.count("Write") == 1


async def test_a_counter_wraps_where_the_type_of_its_node_does(packgate):
    # By tag: the node's type, two readings, further keys, and what is counted between the readings.
    counters = {
        "byte": ("Byte", 253, 3, "", 6),
        "unsigned": ("UInt16", 65_533, 3, "", 6),
        "signed": ("Int16", -3, 3, "", 6),
        "overflowing": ("Int16", 32_765, -32_765, "", 6),
        "wide": ("UInt64", 2**32 - 3, 3, "", 3),
        "stated": ("UInt64", 2**32 - 3, 3, ", counter_bits = 32", 6),
    }
    async with running_plc() as plc:
        nodes, keys = "", ""
        for tag, (kind, start, _, more, _) in counters.items():
            await plc.add(tag, start, kind)
            nodes += f'{tag} = {{ node = "{named(tag)}", type = "Unsigned32" }}\n'
            keys += f"tags.{tag} = {{ counter = true{more} }}\n"
        packer = Packer(packgate(plc.config(nodes, keys)))
        await until(packer.totals, dict.fromkeys(counters, 0))
        for tag, (kind, _, end, _, _) in counters.items():
            await plc.set(tag, end, kind)
        await until(packer.totals, {tag: counter[-1] for tag, counter in counters.items()})


async def test_a_finding_about_a_node_holds_until_the_node_gives_a_value(packgate):
    async with running_plc() as plc:
        await plc.add("Text", "1.5", "String")
        await plc.add("Number", 1.5)
        nodes = f'late = "{named("Late")}"\ntext = "{named("Text")}"\n'
        nodes += f'number = {{ node = "{named("Number")}", type = "String16" }}'
        packer = Packer(packgate(plc.config(nodes)))
        await packer.finds("unknown_node", "late")
        assert 'type = "String16"' in await packer.finds("node_type", "text")
        assert "holds a Double" in await packer.finds("node_type", "number")

        plc.quirks.hang_up()
        await until(lambda: packer.gateway.log().count("online"), 2)
        await plc.add("Late", 5.0)
        await packer.shows(late=5)
        assert set(packer.findings()) == {("node_type", "text"), ("node_type", "number")}
