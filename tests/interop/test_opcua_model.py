"""The types and instances that the server serves, against the official NodeSets of the npm package."""

import base64
import subprocess
import xml.etree.ElementTree as ET

import pytest
from asyncua import ua
from harness import BINARY, NODE_MODULES
from opcua_harness import INSECURE, PACKML, WEIHENSTEPHAN, anonymous, node, plain, read, reads

NODESETS = NODE_MODULES / "node-opcua-nodesets/nodesets"
STANDARD = "Opc.Ua.NodeSet2.xml"
METADATA = ("NamespaceVersion", "NamespacePublicationDate", "IsNamespaceSubset", "Static")
"""Says what this server has of a namespace; npm holds later editions of DI and Machinery."""
A = ua.AttributeIds


class NodeSet:
    """A NodeSet2 file, with its ids in the server's namespace indexes. The standard's own has no name."""

    def __init__(self, name, served):
        root = ET.parse(NODESETS / (f"Opc.Ua.{name}.NodeSet2.xml" if name else STANDARD)).getroot()
        uris = [uri.text for uri in root.iterfind("{*}NamespaceUris/*")]
        self.indexes = [0] + [served.index(uri) if uri in served else 999 for uri in uris]
        self.aliases = {alias.get("Alias"): alias.text for alias in root.find("{*}Aliases")}
        self.nodes = {self.id(element.get("NodeId")): element for element in root if element.get("NodeId")}
        self.references = set()
        for own, element in self.nodes.items():
            for reference in element.iterfind("{*}References/{*}Reference"):
                ends = (own, self.id(reference.text))
                source, target = reversed(ends) if reference.get("IsForward") == "false" else ends
                self.references.add((source, self.id(reference.get("ReferenceType")), target))

    def id(self, text):
        parsed = ua.NodeId.from_string(self.aliases.get(text, text).strip())
        return ua.NodeId(parsed.Identifier, self.indexes[parsed.NamespaceIndex])

    def name(self, text):
        index, _, name = text.partition(":") if text.partition(":")[0].isdigit() else ("0", "", text)
        return ua.QualifiedName(name, self.indexes[int(index)])


async def references(client, own):
    found = await client.get_node(own).get_references()
    ends = [(own, other.NodeId) if other.IsForward else (other.NodeId, own) for other in found]
    return {(source, other.ReferenceTypeId, target) for (source, target), other in zip(ends, found, strict=True)}


def dictionary_layout(schema):
    """The fields of each structure in a binary or an XML schema."""
    root = ET.fromstring(schema)
    types = [*root.iterfind("{*}StructuredType"), *root.iterfind("{*}complexType")]
    return {
        kind.get("Name", kind.get("name")): [
            (field.get("Name", field.get("name")), field.get("TypeName", field.get("type")), field.get("LengthField"))
            for field in [*kind.iterfind("{*}Field"), *kind.iterfind(".//{*}element")]
        ]
        for kind in types
        if "Enum" not in kind.get("Name", kind.get("name"))
    }


async def compare_value(nodeset, element, served):
    official, name = element.find("{*}Value/*"), element.get("BrowseName").split(":")[-1]
    if official is None or name.startswith(METADATA):
        return
    value = await served.read_value()
    if name == "TypeDictionary":
        assert dictionary_layout(value) == dictionary_layout(base64.b64decode(official.text))
    elif name == "InputArguments":
        assert [(given.Name, given.DataType, given.ValueRank) for given in value] == [
            (it.findtext("{*}Name"), nodeset.id(it.findtext("{*}DataType/*")), int(it.findtext("{*}ValueRank")))
            for it in official.iterfind(".//{*}Argument")
        ]
    elif name == "EnumValues":
        assert [(given.Value, given.DisplayName.Text) for given in value] == [
            (int(it.findtext("{*}Value")), it.findtext("{*}DisplayName/{*}Text"))
            for it in official.iterfind(".//{*}EnumValueType")
        ]
    elif len(official) == 0:
        assert str(value or "") == (official.text or "").strip()


async def compare(nodeset, element, served):
    kind = element.tag.split("}UA")[1]
    assert (await served.read_node_class()).name == kind
    assert await served.read_browse_name() == nodeset.name(element.get("BrowseName"))
    assert (await served.read_display_name()).Text == element.findtext("{*}DisplayName")
    if kind.endswith("Type"):
        assert (await served.read_attribute(A.IsAbstract)).Value.Value == (element.get("IsAbstract") == "true")
    if kind.startswith("Variable"):
        assert await served.read_data_type() == nodeset.id(element.get("DataType", "i=24"))
        assert await served.read_value_rank() == int(element.get("ValueRank", "-1"))
        await compare_value(nodeset, element, served)
    if kind == "ReferenceType":
        assert (await served.read_attribute(A.InverseName)).Value.Value.Text == element.findtext("{*}InverseName")
    if kind == "DataType":
        fields, official = (await served.read_data_type_definition()).Fields, element.find("{*}Definition")
        for field, declared in zip(fields, official, strict=True):
            assert field.Name == declared.get("Name")
            if declared.get("Value"):
                assert field.Value == int(declared.get("Value"))
            else:
                assert field.DataType == nodeset.id(declared.get("DataType"))
                assert field.ValueRank == int(declared.get("ValueRank", "-1"))


@pytest.mark.parametrize(("name", "count"), [("PackML", 248), ("Weihenstephan", 59), ("Machinery", 39), ("Di", 31)])
async def test_the_served_types_equal_the_official_nodeset_node_by_node(packgate, machine, name, count):
    async with anonymous(packgate(INSECURE + machine.section())) as client:
        nodeset = NodeSet(name, await client.get_namespace_array())
        answers = await client.read_attributes([client.get_node(own) for own in nodeset.nodes], A.NodeId)
        served = {own for own, answer in zip(nodeset.nodes, answers, strict=True) if answer.StatusCode.is_good()}
        complete = name in ("PackML", "Weihenstephan")
        assert len(served) == count == (len(nodeset.nodes) if complete else count)

        def is_judged(source, _kind, target):
            # Other models refer to these nodes too, and what a subset leaves out cannot be referred to.
            return source in served and target not in nodeset.nodes.keys() - served or source.NamespaceIndex == 0

        for own in served:
            await compare(nodeset, nodeset.nodes[own], client.get_node(own))
            official = {it for it in nodeset.references if own in (it[0], it[2]) and is_judged(*it)}
            found = {it for it in await references(client, own) if is_judged(*it)}
            assert official <= found, own
            assert all(target.NamespaceIndex not in (0, own.NamespaceIndex) for *_, target in found - official), own


@pytest.mark.parametrize("loaded", [False, True])
async def test_the_standard_namespace_equals_the_official_nodeset(packgate, machine, loaded):
    keys = f'nodesets = ["{NODESETS / STANDARD}"]\n' if loaded else ""
    async with anonymous(packgate(INSECURE + keys + machine.section())) as client:
        nodeset = NodeSet(None, [])
        # Every id up to the highest is tried, so that a node which the standard lacks shows up too.
        ids = [ua.NodeId(number) for number in range(1, max(own.Identifier for own in nodeset.nodes) + 1)]
        answers = await client.uaclient.read_attributes(ids, A.NodeClass)
        served = [own for own, answer in zip(ids, answers, strict=True) if answer.StatusCode.is_good()]
        known = set(served)
        assert known - nodeset.nodes.keys() == set()
        kinds = ("UAObjectType", "UAReferenceType")
        needed = {own for own, element in nodeset.nodes.items() if loaded or element.tag.endswith(kinds)}
        assert needed - known == set()

        wanted = (A.NodeClass, A.BrowseName, A.DisplayName, A.DataType, A.ValueRank)
        columns = [await client.uaclient.read_attributes(served, attribute) for attribute in wanted]
        for own, *row in zip(served, *columns, strict=True):
            element = nodeset.nodes[own]
            kind = element.tag.split("}UA")[1]
            official = [ua.NodeClass[kind], nodeset.name(element.get("BrowseName")), element.findtext("{*}DisplayName")]
            if kind.startswith("Variable"):
                official += [nodeset.id(element.get("DataType", "i=24")), int(element.get("ValueRank", "-1"))]
            assert [plain(answer) for answer in row if answer.StatusCode.is_good()] == official, own

        forward, inverse = set(), set()
        for start in range(0, len(served), 500):
            some = served[start : start + 500]
            asked = [ua.BrowseDescription(own, ua.BrowseDirection.Both, ua.NodeId(), True, 0, 3) for own in some]
            for own, page in zip(
                some, await client.uaclient.browse(ua.BrowseParameters(NodesToBrowse=asked)), strict=True
            ):
                found = await client.get_node(own).get_references() if page.ContinuationPoint else page.References
                for other in (other for other in found if other.NodeId.NamespaceIndex == 0):
                    if other.IsForward:
                        forward.add((own, other.ReferenceTypeId, other.NodeId))
                    else:
                        inverse.add((other.NodeId, other.ReferenceTypeId, own))
        official = {it for it in nodeset.references if it[0] in known and it[2] in known}
        assert (official - forward, forward - official) == (set(), set())
        assert inverse == official
        assert await client.nodes.server_state.read_value() == ua.ServerState.Running
        await reads(client, "filler.WS_Tot_Bottles", 41169)


async def missing_children(instance, declarations=()):
    """The mandatory children that an instance lacks, by its type, the supertypes and its own declarations."""
    sources, required = list(declarations), {}
    kind = next(iter(await instance.get_referenced_nodes(ua.ObjectIds.HasTypeDefinition)), None)
    while kind:
        sources.append(kind)
        kind = next(iter(await kind.get_referenced_nodes(ua.ObjectIds.HasSubtype, ua.BrowseDirection.Inverse)), None)
    for source in sources:
        for declared in await source.get_children(ua.ObjectIds.HasComponent) + await source.get_properties():
            rules = await declared.get_referenced_nodes(ua.ObjectIds.HasModellingRule, ua.BrowseDirection.Forward)
            if [rule.nodeid for rule in rules] == [ua.NodeId(ua.ObjectIds.ModellingRule_Mandatory)]:
                required.setdefault((await declared.read_browse_name()).to_string(), []).append(declared)
    missing, checked = [], len(required)
    for child in await instance.get_children():
        assert await child.get_parent() == instance
        below, more = await missing_children(child, required.pop((await child.read_browse_name()).to_string(), []))
        missing, checked = missing + below, checked + more
    return missing + [f"{instance}/{name}" for name in required], checked


@pytest.mark.parametrize(("uri", "number"), [(WEIHENSTEPHAN, 1000), (PACKML, 6)])
async def test_a_machine_is_found_by_type_and_has_every_mandatory_child(packgate, machine, uri, number):
    async with anonymous(packgate(INSECURE + machine.section())) as client:
        wanted = ua.NodeId(number, await client.get_namespace_index(uri))
        folders = await client.nodes.objects.get_children()
        below = [
            child for folder in folders for child in await folder.get_children_descriptions(ua.ObjectIds.Organizes)
        ]
        [found] = [child for child in below if child.TypeDefinition == wanted]
        assert found.BrowseName.Name == "filler"
        missing, checked = await missing_children(client.get_node(found.NodeId))
        assert missing == []
        assert checked > 25


async def test_data_points_have_their_group_type_number_unit_and_texts(packgate, machine):
    async with anonymous(packgate(INSECURE + machine.section())) as client:
        filler = await client.nodes.root.get_child(["0:Objects", "4:Machines", "2:filler"])
        for group, name, kind, number in [
            ("6:Counters", "7:WS_Tot_Bottles", "WSAnalogUnitType", 50005),
            ("6:MeasuredValues", "7:WS_Cur_Mach_Spd", "WSAnalogUnitType", 401),
            ("6:Parameters", "7:WS_Bottle_Type", "WSBaseDataVariableType", 30003),
            ("6:OperatingStates", "7:WS_Cur_State", "WSBaseStateMachineType", 300),
            ("6:Alarms", "7:WS_Not_Of_Fail_Code", "WSAlarmType", 10000),
            ("6:Warnings", "7:WS_Pointer_Code", "WSWarningType", 20000),
            ("2:OtherDataPoints", "8:EX_Product", "WSBaseDataVariableType", 5020),
        ]:
            point = await filler.get_child([group, name])
            assert (await client.get_node(await point.read_type_definition()).read_browse_name()).Name == kind
            assert await (await point.get_child("6:WSTagNumber")).read_value() == number
        celsius = await read(client, "filler.WS_Temp_Product.EngineeringUnits")
        assert (celsius.UnitId, celsius.DisplayName.Text) == (4408652, "°C")
        assert (await node(client, "filler.WS_Cur_Mach_Spd").read_description()).Text == "Current speed"
        assert await node(client, "filler.WS_Cur_Mode").read_data_type() == ua.NodeId(3000, 6)
        assert await read(client, "filler.Identification.SerialNumber") == "T-1"
        modes = await read(client, "filler.PackML.Status.UnitSupportedModes")
        assert await node(client, "filler.PackML.Status.UnitModeCurrent").read_data_type() == modes


async def test_a_machine_without_a_description_shows_only_the_tags_it_answers(packgate, machine):
    config = f'{INSECURE}[[machine]]\nname = "filler"\naddress = "{machine.address}"\ntimeout = "10s"\n'
    async with anonymous(packgate(config)) as client:
        await reads(client, "filler.WS_Bad_Packages", "BadNotSupported")
        counters = await node(client, "filler.Counters").get_children_descriptions()
        assert [counter.BrowseName.Name for counter in counters] == ["WS_Tot_Bottles", "WS_Tot_Rej"]


async def test_further_nodesets_are_loaded_over_the_built_in_ones(packgate, machine):
    files = [str(NODESETS / f"Opc.Ua.{name}.NodeSet2.xml") for name in ("Di", "AutoID")]
    gateway = packgate(f"{INSECURE}nodesets = {files}\n{machine.section()}")
    assert (gateway.folder / "stdout.txt").read_text().split() == ["opcua", gateway.address("opcua"), "ready"]
    async with anonymous(gateway) as client:
        served = await client.get_namespace_array()
        for name in ("Di", "AutoID"):
            nodes = [client.get_node(own) for own in NodeSet(name, served).nodes]
            assert all(answer.StatusCode.is_good() for answer in await client.read_attributes(nodes, A.BrowseName))
        assert await client.nodes.objects.get_child("3:DeviceSet")
        scan_result = client.get_node(ua.NodeId(3001, served.index("http://opcfoundation.org/UA/AutoID/")))
        assert not (await scan_result.read_data_type_definition()).DefaultEncodingId.is_null()
        await reads(client, "filler.WS_Tot_Bottles", 41169)


def test_a_nodeset_that_cannot_be_loaded_is_named_with_its_cause(tmp_path, machine):
    (tmp_path / "broken.xml").write_text("<UANodeSet>\n<UAObject>\n</UANodeSet>")
    for file, cause in [
        ("absent.xml", "No such file"),
        ("broken.xml", "3:1"),
        (NODESETS / "Opc.Ua.Machinery.Jobs.Nodeset2.xml", "list that file before it"),
    ]:
        (tmp_path / "packgate.toml").write_text(f'{INSECURE}nodesets = ["{file}"]\n{machine.section()}')
        result = subprocess.run([BINARY, "run", "packgate.toml"], cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode == 1
        assert all(part in result.stderr for part in ("packgate.toml:", str(file), cause)), result.stderr
