"""Damaged requests and frames. FUZZ_SECONDS plays for longer, and FUZZ_SEED other inputs; `pytest -s` counts them."""

import collections
import itertools
import os
import random
import socket
import struct
import time
from datetime import UTC, datetime

import pytest
from asyncua import ua
from harness import wait_for
from opcua_harness import INSECURE, node_id
from opcua_wire import DAY, Refused, Wire, hello, item, outcome, request, status_of, trusted, value_of

SECONDS = float(os.environ.get("FUZZ_SECONDS", 10))
SEED = int(os.environ.get("FUZZ_SEED", 1))
IDS = ua.ObjectIds
SPEED, RECORDED = "filler.WS_Set_Mach_Spd", "filler.WS_Bottle_Type"
EDGES = [struct.pack("<I", n) for n in (0, 1, 2, 255, 1000, 65535, 65536, 100_000, 2**31 - 1, 2**31, 2**32 - 1)]
EDGES += [struct.pack("<d", float(n)) for n in ("nan", "inf", "-inf", "-1", "1e308", "5e-324")]
EDGES += [struct.pack("<q", n) for n in (-1, -(2**63), 2**63 - 1)]
UNSUPPORTED = ["FindServersOnNetwork", "RegisterServer", "RegisterServer2", "AddNodes", "AddReferences", "DeleteNodes"]
UNSUPPORTED += ["DeleteReferences", "QueryFirst", "QueryNext", "HistoryUpdate"]


@pytest.fixture
def gateway(packgate, machine):
    """Afterwards it must still serve a client that was there all the time, and a new one."""
    keys = 'writable = ["WS_Set_Mach_Spd"]\nrecord = ["WS_Bottle_Type"]\n'
    gateway = packgate(f'{INSECURE}idle_timeout = "24h"\n{machine.section()}{keys}')
    gateway.wait_online("filler")
    holder = trusted(gateway, "bystander")
    with Wire(gateway, holder) as bystander:
        bystander.log_in("viewer")
        yield gateway
        bystander.read()
    Wire(gateway, holder).log_in("viewer").read()
    assert machine.writes == []


def rounds(share):
    """Gives the dice for each round, until this share of the time is up."""
    end = time.monotonic() + share * SECONDS
    for number in itertools.takewhile(lambda number: number < 3 or time.monotonic() < end, itertools.count()):
        yield random.Random(f"{SEED} {number}")


def mutated(dice, valid, start=0):
    """With a few changes from `start` on."""
    data = bytearray(valid)
    for _ in range(dice.choice([1, 1, 1, 2, 3, 8])):
        at, length = dice.randint(min(start, len(data)), len(data)), dice.randint(1, 16)
        match dice.randrange(12):
            case 0:
                del data[at:]
            case 1:
                del data[at : at + length]
            case 2:
                data[at:at] = data[at : at + length] * dice.choice([1, 2, 200])
            case 3:
                data[at : at + length] = dice.randbytes(length)
            case 4 | 5 | 6:
                edge = dice.choice(EDGES)
                data[at : at + len(edge)] = edge
            case 7 | 8:
                data[at : at + 1] = bytes([dice.randrange(32)])
            case _:
                data[at : at + 1] = bytes(byte ^ 1 << dice.randrange(8) for byte in data[at : at + 1])
    return bytes(data) or b"\0"


def event_filter():
    def field(name):
        return ua.SimpleAttributeOperand(ua.NodeId(IDS.BaseEventType), [ua.QualifiedName(name)], 13)

    def literal(value):
        return ua.LiteralOperand(ua.Variant(value))

    where = [
        ("And", ua.ElementOperand(1), ua.ElementOperand(2)),
        ("OfType", literal(ua.NodeId(IDS.BaseEventType))),
        ("GreaterThan", field("Severity"), literal(1)),
    ]
    elements = [ua.ContentFilterElement(ua.FilterOperator[name], operands) for name, *operands in where]
    return ua.EventFilter([field("Message"), field("Time")], ua.ContentFilter(elements))


def valid_requests(wire):
    """One or more of each service, for a session that this fills with what they name. CloseSession is the last."""
    subscription, spare = wire.subscribe(), wire.subscribe()
    deadband = ua.DataChangeFilter(ua.DataChangeTrigger.StatusValue, 1, 0.5)
    items = [item(SPEED, 5, wanted=deadband), item(IDS.Server, 5, 12, event_filter()), item(RECORDED)]
    first, events, last = (made.MonitoredItemId for made in wire.monitor(subscription, *items))
    assert first and events and last
    references = ua.NodeId(IDS.HierarchicalReferences)
    browse = [ua.BrowseDescription(node_id("filler"), ua.BrowseDirection.Both, references, True, 0, 63)]
    point = wire.ask("Browse", NodesToBrowse=browse, RequestedMaxReferencesPerNode=1).Results[0].ContinuationPoint
    path = ua.RelativePath([ua.RelativePathElement(references, False, True, ua.QualifiedName("Server"))])
    part = value_of(IDS.Server_NamespaceArray)
    part.IndexRange = "0:1,2:5"
    now = datetime.now(UTC)
    own = {"SubscriptionId": subscription}

    def write(value):
        return request("Write", NodesToWrite=[ua.WriteValue(node_id(SPEED), 13, None, ua.DataValue(value))])

    def call(owner, method, *arguments):
        return request("Call", MethodsToCall=[ua.CallMethodRequest(owner, method, list(arguments))])

    def history(node, details):
        return request("HistoryRead", HistoryReadDetails=details, NodesToRead=[ua.HistoryReadValueId(node)])

    number = ua.Variant(subscription, ua.VariantType.UInt32)
    changes = [ua.MonitoredItemModifyRequest(first, items[0].RequestedParameters)]
    changes.append(ua.MonitoredItemModifyRequest(events, items[1].RequestedParameters))
    return [
        *map(request, UNSUPPORTED),
        request("GetEndpoints", EndpointUrl="opc.tcp://[::1]:4840/", ProfileUris=["urn:profile"]),
        request("FindServers", EndpointUrl="opc.tcp://localhost:4840", ServerUris=["urn:server"]),
        request("CreateSession", **wire.creation()),
        request("ActivateSession", UserIdentityToken=ua.AnonymousIdentityToken("anonymous")),
        request("ActivateSession", UserIdentityToken=ua.UserNameIdentityToken("userpass", "operator", b"secret")),
        request("Cancel"),
        request("Read", NodesToRead=[value_of(SPEED), value_of(IDS.Server_ServerStatus), value_of(SPEED, 4), part]),
        write(ua.Variant(700, ua.VariantType.Float)),
        write(ua.Variant([[1, 2], [3, 4]], ua.VariantType.Int32)),
        write(ua.Variant([ua.Variant(now), ua.Variant(ua.LocalizedText("a", "en")), ua.Variant(deadband)])),
        call(node_id("filler.PackML"), node_id("filler.PackML.SetMachSpeed"), ua.Variant(7, ua.VariantType.Float)),
        call(ua.NodeId(IDS.Server), ua.NodeId(IDS.Server_GetMonitoredItems), number),
        call(ua.NodeId(IDS.Server), ua.NodeId(IDS.Server_ResendData), number),
        call(ua.NodeId(IDS.ConditionType), ua.NodeId(IDS.ConditionType_ConditionRefresh), number),
        history(node_id(RECORDED), ua.ReadRawModifiedDetails(False, now - DAY, now + DAY, 1, True)),
        history(ua.NodeId(IDS.Server), ua.ReadEventDetails(1, now - DAY, now + DAY, event_filter())),
        request("Browse", NodesToBrowse=browse, RequestedMaxReferencesPerNode=5),
        request("BrowseNext", ContinuationPoints=[point], ReleaseContinuationPoints=False),
        request("TranslateBrowsePathsToNodeIds", BrowsePaths=[ua.BrowsePath(ua.NodeId(IDS.ObjectsFolder), path)]),
        request("RegisterNodes", NodesToRegister=[node_id(SPEED)]),
        request("UnregisterNodes", NodesToUnregister=[node_id(SPEED)]),
        request("CreateSubscription", RequestedPublishingInterval=100, RequestedMaxKeepAliveCount=3),
        request("ModifySubscription", **own, RequestedPublishingInterval=50, RequestedLifetimeCount=100_000),
        request("SetPublishingMode", SubscriptionIds=[subscription], PublishingEnabled=True),
        request("TransferSubscriptions", SubscriptionIds=[subscription], SendInitialValues=True),
        request("Publish", SubscriptionAcknowledgements=[ua.SubscriptionAcknowledgement(subscription, 9)]),
        request("Republish", **own, RetransmitSequenceNumber=1),
        request("CreateMonitoredItems", **own, ItemsToCreate=items),
        request("ModifyMonitoredItems", **own, ItemsToModify=changes),
        request("SetMonitoringMode", **own, MonitoringMode=ua.MonitoringMode.Sampling, MonitoredItemIds=[last]),
        request("SetTriggering", **own, TriggeringItemId=first, LinksToAdd=[last], LinksToRemove=[events]),
        request("DeleteMonitoredItems", **own, MonitoredItemIds=[last]),
        request("DeleteSubscriptions", SubscriptionIds=[spare]),
        request("CloseSession", DeleteSubscriptions=True),
    ]


def answer_to(wire, body):
    wire.send(wire.frames(body))
    return status_of(wire.next_message()[1])


def test_every_damaged_request_is_answered(gateway):
    with Wire(gateway).log_in() as wire:
        answers = [(type(it).__name__[:-7], answer_to(wire, wire.encode(it))) for it in valid_requests(wire)]
    expected = {(service, "BadServiceUnsupported") for service in UNSUPPORTED}
    expected |= {("ActivateSession", "BadIdentityTokenRejected")}
    # The Publish before it may have been answered for another subscription.
    possible = {("Republish", "BadMessageNotAvailable")}
    assert {answer for answer in answers if answer[1] != "Good"} - possible == expected

    statuses = collections.Counter()
    for dice in rounds(0.7):
        with Wire(gateway).log_in() as wire:
            *valid, closing = map(wire.encode, valid_requests(wire))
            header = len(closing) - 1
            valid = valid[len(UNSUPPORTED) :] * 10 + valid[: len(UNSUPPORTED)]
            dice.shuffle(valid)
            bodies = [mutated(dice, body, dice.choice([0, *[header] * 7])) for body in [*valid, closing]]
            # A Publish may wait until its session is closed.
            waiting = {}
            for batch in (bodies[at : at + 20] for at in range(0, len(bodies), 20)):
                for body in [*batch, closing if len(batch) < 20 else wire.encode(request("Cancel"))]:
                    wire.send(wire.frames(body))
                    waiting[wire.request_id] = body
                while wire.request_id in waiting or (waiting and len(batch) < 20):
                    try:
                        answered, reply = wire.next_message()
                    except (Refused, TimeoutError) as end:
                        pytest.fail(f"{end!r} with no reply to {[body.hex() for body in waiting.values()]}")
                    statuses[status_of(reply)] += waiting.pop(answered) in bodies
            assert not waiting
    print(statuses.total(), "requests:", statuses)
    assert statuses["Good"] > statuses.total() / 10 and statuses["BadDecodingError"]


def ends(wire, frames):
    """Sends its last frames, and returns how the connection ends."""
    wire.send(frames)
    try:
        wire.socket.shutdown(socket.SHUT_WR)
    except OSError:
        pass  # It is closed already.
    return wait_for(lambda: outcome(wire.next_frame).removeprefix("Good"))


def test_a_damaged_greeting_or_opening_harms_nobody(gateway):
    holder, endings = trusted(gateway, "client"), collections.Counter()
    for dice in rounds(0.2):
        for secure, part in itertools.product([None, None, None, holder], ["hello", "frame", "body", "renewal"]):
            with Wire(gateway, secure) as wire:
                greeting = b"" if part == "renewal" and wire.open() else hello()
                body = wire.opening(dice.randbytes(32))
                opening = wire.frames(
                    body if part in ("hello", "frame") else mutated(dice, body), ua.MessageType.SecureOpen
                )
                if part == "hello":
                    greeting = sized(dice, mutated(dice, greeting))
                elif part == "frame":
                    opening = sized(dice, mutated(dice, opening))
                endings[ends(wire, greeting + opening)] += 1
    print(endings.total(), "openings:", endings)


def sized(dice, frame):
    """Mostly with its true size, so that it is read."""
    return frame if dice.random() < 0.2 else frame[:4] + struct.pack("<I", len(frame)) + frame[8:]


def test_signed_frames_with_any_contents_harm_nobody(gateway):
    holder, endings = trusted(gateway, "client"), collections.Counter()
    for dice in rounds(0.1):
        for padding in (0, 15, 31, 255, dice.randrange(256)):
            with Wire(gateway, holder).open() as wire:
                start = struct.pack("<II", wire.sequence + 1, 1)
                plain = (start + dice.choice([dice.randbytes(40), bytes([padding]) * 40]))[: dice.choice([15, 31, 47])]
                plain += bytes([padding])
                head = dice.choice([b"MSGF", b"MSGC", b"MSGA"])
                head += struct.pack("<III", 16 + len(plain) + 32, wire.channel, wire.token)
                keys = wire.keys[wire.token].symmetric_cryptography
                endings[ends(wire, head + keys.Encryptor.encrypt(plain + keys.signature(head + plain)))] += 1
    print(endings.total(), "frames:", endings)
    assert "panicked" not in gateway.log()


def nested_objects(depth):
    """A Variant that holds a LiteralOperand that holds a Variant, and so on."""
    head = b"\x16\x01\x00" + struct.pack("<H", IDS.LiteralOperand_Encoding_DefaultBinary) + b"\x01"
    return b"".join(head + struct.pack("<I", 10 * inner + 1) for inner in reversed(range(depth))) + b"\0"


def test_deep_values_and_huge_lengths_are_refused(gateway):
    wire = Wire(gateway).log_in()
    empty = ua.CallMethodRequest(ua.NodeId(IDS.Server), ua.NodeId(IDS.Server_ResendData), [])
    call = wire.encode(request("Call", MethodsToCall=[empty]))[:-4] + struct.pack("<I", 1)
    deep = {
        "DiagnosticInfo": lambda depth: b"\x19" + b"\x40" * depth + b"\0",
        "Variant": lambda depth: b"\x18" * depth + b"\0",
        "array": lambda depth: b"\x98\x01\0\0\0" * depth + b"\0",
        "DataValue": lambda depth: b"\x17\x01" * depth + b"\0",
        "ExtensionObject": nested_objects,
    }
    refusals = ("BadDecodingError", "BadEncodingLimitsExceeded")
    for name, value in deep.items():
        assert answer_to(wire, call + value(2)) == "Good", name
        for depth in (5000, 200_000):
            assert answer_to(wire, call + value(depth)) in refusals, name

    for length in (100_000, 100_001, 2**31 - 1, 2**31, 2**32 - 2):
        count = struct.pack("<I", length)
        values = [bytes([0x80 | kind]) + count for kind in range(1, 26)]
        values += [b"\x0c" + count, b"\x0f" + count, (b"\x98" + count) * 1000]
        values += [b"\xc6\x01\0\0\0\0\0\0\0" + sizes for sizes in (count, b"\x03\0\0\0" + count * 3)]
        for value in values:
            assert answer_to(wire, call + value) in refusals, value[:40].hex()
        assert answer_to(wire, call[:-4] + count) in refusals

    # Each of these bytes would be a whole value in memory.
    many = b"\x98" + struct.pack("<I", 40) + (b"\x98" + struct.pack("<I", 100_000) + bytes(100_000)) * 40
    assert answer_to(wire, call + many) == "BadEncodingLimitsExceeded"
    wire.read()
    assert outcome(answer_to, wire, call + bytes(16 << 20)).startswith("closed")

    # The header of a request is read before there is a channel.
    with Wire(gateway) as wire:
        opening = wire.opening(b"")
        end_of_header = len(wire.encode(request("CloseSession"))) - 1
        body = opening[: end_of_header - 3] + nested_objects(6000)[1:] + opening[end_of_header:]
        assert ends(wire, hello() + wire.frames(body, ua.MessageType.SecureOpen)) == "closed BadDecodingError"
