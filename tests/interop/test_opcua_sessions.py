"""Each way into a session that must be refused, beside the right one; and what one client can use up."""

import os
import struct
import time

import pytest
from asyncua import ua
from asyncua.crypto import security_policies as policies
from asyncua.ua.ua_binary import struct_to_binary
from harness import wait_for
from opcua_harness import INSECURE, node_id
from opcua_wire import Wire, hello, item, outcome, request, rsa_key, status_of, trusted, value_of

OPEN = INSECURE + "allow_anonymous = true\n"
OVERFLOW = 0x80
CLOCK = ua.ObjectIds.Server_ServerStatus_CurrentTime


@pytest.fixture
def gateway(packgate, machine):
    return packgate(f'{OPEN}{machine.section()}writable = ["WS_Set_Mach_Spd"]\n')


def beside(wire, other):
    """Opens a channel on which the session of `other` is named."""
    wire.open().session = other.session
    return wire


def test_a_session_keeps_to_its_channel_certificate_policy_and_user(gateway):
    own, other = trusted(gateway, "own"), trusted(gateway, "other")
    first = Wire(gateway, own).log_in("operator")
    strangers = [Wire(gateway, other), Wire(gateway, own, policies.SecurityPolicyAes256Sha256RsaPss), Wire(gateway)]
    for stranger in strangers:
        beside(stranger, first)
        assert outcome(stranger.read) == "BadSecureChannelIdInvalid"
        assert outcome(stranger.ask, "CloseSession") == "BadSecureChannelIdInvalid"
        assert outcome(stranger.activate, stranger.holder and "operator") == "BadSecurityChecksFailed"
        first.read()

    second = beside(Wire(gateway, own), first)
    assert outcome(second.read) == "BadSecureChannelIdInvalid"
    assert outcome(second.activate, "viewer") == "BadIdentityTokenRejected"
    assert outcome(second.activate, None) == "BadIdentityTokenRejected"
    first.read()
    second.activate("operator")
    second.read()
    assert outcome(first.read) == "BadSecureChannelIdInvalid"
    second.ask("CloseSession")
    assert outcome(second.read) == "BadSessionIdInvalid"
    assert outcome(first.activate, "operator") == "BadSessionIdInvalid"

    for stranger in strangers:
        stranger.log_in(stranger.holder and "operator").read()


def test_a_session_is_of_no_use_before_it_is_activated(gateway, machine):
    own = trusted(gateway, "own")
    gateway.wait_online("filler")
    speed = ua.DataValue(ua.Variant(700, ua.VariantType.Float), SourceTimestamp=None)
    write = {"NodesToWrite": [ua.WriteValue(node_id("filler.WS_Set_Mach_Spd"), 13, None, speed)]}
    wire = Wire(gateway, own).open()
    assert outcome(wire.ask, "Write", **write) == "BadSessionIdInvalid"
    wire.create()
    assert outcome(beside(Wire(gateway, own), wire).activate, "operator") == "BadSecureChannelIdInvalid"
    assert outcome(wire.ask, "Write", **write) == "BadSessionNotActivated"
    assert outcome(wire.activate, "operator") == "BadSessionIdInvalid"

    wire.create()
    assert outcome(wire.activate, "nobody") == "BadUserAccessDenied"
    assert outcome(wire.ask, "Write", **write) == "BadSessionNotActivated"

    public_id = wire.create().SessionId
    wire.activate("operator")
    token, wire.session.token = wire.session.token, public_id
    assert outcome(wire.ask, "Write", **write) == "BadSessionIdInvalid"
    assert machine.writes == []
    wire.session.token = token
    assert wire.ask("Write", **write).Results[0].is_good()
    assert len(machine.writes) == 1


def test_a_session_needs_its_channels_certificate_a_new_nonce_and_a_signature(gateway):
    own, other = trusted(gateway, "own"), trusted(gateway, "other")
    wire = Wire(gateway, own).open()
    for shown in (other.der, other.der + own.der, b"none", None):
        assert outcome(wire.create, ClientCertificate=shown) == "BadSecurityChecksFailed"
    nonce = os.urandom(32)
    for short in (None, b"", nonce[:31]):
        assert outcome(wire.create, ClientNonce=short) == "BadNonceInvalid"
    wire.create(ClientNonce=nonce)
    assert outcome(wire.create, ClientNonce=nonce) == "BadNonceInvalid"
    assert outcome(Wire(gateway, other).open().create, ClientNonce=nonce) == "BadNonceInvalid"

    first = wire.session.nonce
    right = wire.signature(first)
    by_another_key = wire.policy.sign_asymmetric(rsa_key("forger"), wire.policy.peer_certificate + first)
    for wrong in (b"", right[:-1], bytes(256), by_another_key, wire.signature(nonce), wire.signature(first, own.der)):
        assert outcome(wire.activate, "operator", signature=wrong) == "BadApplicationSignatureInvalid"
    wire.activate("operator", signature=right)
    assert outcome(wire.activate, "operator", signature=right) == "BadApplicationSignatureInvalid"
    thief = beside(Wire(gateway, own), wire)
    assert outcome(thief.activate, "operator", signature=right) == "BadApplicationSignatureInvalid"
    wire.read()

    # A certificate is no secret, so showing one must open nothing.
    own.key = rsa_key("forger")
    assert outcome(Wire(gateway, own).open) == "closed BadSecurityChecksFailed"


def test_a_password_must_be_encrypted_for_the_newest_nonce(gateway):
    clear = ua.UserNameIdentityToken("userpass_rsa_oaep", "operator", b"secret", None)
    wire = Wire(gateway, trusted(gateway, "own")).open()
    wire.create()
    used = wire.password("operator")
    wire.activate(login=used)
    cut = wire.password("operator")
    cut.Password = cut.Password[:5]
    old_padding = wire.password("operator", cipher=policies.SecurityPolicyBasic128Rsa15)
    for login in (clear, used, cut, old_padding):
        assert outcome(wire.activate, login=login) == "BadIdentityTokenInvalid"
    wire.activate("operator")

    insecure = Wire(gateway).open()
    insecure.create()
    for login in (clear, wire.password("operator", insecure.session.nonce)):
        assert outcome(insecure.activate, login=login) == "BadIdentityTokenRejected"
    insecure.activate()
    insecure.read()


def test_a_frame_that_is_repeated_changed_or_out_of_date_ends_the_connection(gateway):
    own = trusted(gateway, "own")

    def next_read(wire):
        return wire.frames(wire.encode(request("Read", NodesToRead=[value_of(CLOCK)])))

    def sent(wire, frame):
        wire.send(frame)
        result = outcome(wire.reply, "Read")
        assert result == "Good" or outcome(wire.next_frame) == "closed"
        return result

    wire = Wire(gateway, own).log_in()
    frame = next_read(wire)
    assert sent(wire, frame) == "Good"
    assert sent(wire, frame) == "closed BadSequenceNumberInvalid"
    assert sent(Wire(gateway, own).open(), frame) == "closed BadTcpSecureChannelUnknown"
    wire = Wire(gateway, own).log_in()
    next_read(wire)
    assert sent(wire, next_read(wire)) == "closed BadSequenceNumberInvalid"
    for place in (16, 60, -1):
        wire = Wire(gateway, own).log_in()
        frame = bytearray(next_read(wire))
        frame[place] ^= 1
        assert sent(wire, frame) == "closed BadSecurityChecksFailed"

    wire, nonce = Wire(gateway, own).log_in(), os.urandom(32)
    wire.renew(nonce=nonce)
    for token in wire.keys:
        wire.token = token
        wire.read()
    assert outcome(wire.renew, nonce=nonce) == "closed BadNonceInvalid"

    renewed, late = Wire(gateway, own).log_in(), Wire(gateway, own).log_in()
    for wire in (renewed, late):
        wire.renew(lifetime=100)
        short = wire.token
        wire.renew()
    late.token = short
    assert wait_for(lambda: outcome(late.read).removeprefix("Good")) == "closed BadSecureChannelTokenUnknown"
    renewed.read()

    wire = Wire(gateway, own).log_in()
    wire.policy = Wire(gateway, trusted(gateway, "other")).policy
    assert outcome(wire.renew) == "closed BadSecurityChecksFailed"


def test_a_renewal_behind_waiting_requests_holds_up_nobody(gateway):
    own = trusted(gateway, "own")
    wire = Wire(gateway, own).open()
    creations = [wire.frames(wire.encode(request("CreateSession", **wire.creation()))) for _ in range(8)]
    wire.send(b"".join(creations) + wire.frames(wire.opening(os.urandom(32)), ua.MessageType.SecureOpen))
    assert [status_of(wire.next_message()[1]) for _ in range(9)] == ["Good"] * 9
    Wire(gateway, own).log_in("operator").read()


def test_a_client_that_takes_only_tiny_replies_gets_a_channel_and_then_faults(gateway):
    own = trusted(gateway, "own")
    assert outcome(Wire(gateway, own).open(hello(message=20)).create) == "BadResponseTooLarge"
    Wire(gateway, own).open(hello(message=65535)).log_in().read()


def test_a_subscription_goes_only_to_its_own_user_or_certificate(gateway):
    own, other = trusted(gateway, "own"), trusted(gateway, "other")

    def transfer(subscription, holder, user):
        with Wire(gateway, holder) as wire:
            moved = wire.log_in(user).ask("TransferSubscriptions", SubscriptionIds=[subscription])
            return moved.Results[0].StatusCode.name

    owner = Wire(gateway, own).log_in("operator")
    subscription = owner.subscribe()
    for holder, user in [(own, "viewer"), (own, None), (None, None)]:
        assert transfer(subscription, holder, user) == "BadUserAccessDenied"
    neighbour = Wire(gateway, own).log_in("operator")
    assert outcome(neighbour.monitor, subscription, item(CLOCK)) == "BadSubscriptionIdInvalid"
    assert not neighbour.ask("DeleteSubscriptions", SubscriptionIds=[subscription]).Results[0].is_good()
    assert outcome(owner.monitor, subscription, item(CLOCK)) == "Good"
    assert transfer(subscription, other, "operator") == "Good"
    assert outcome(owner.monitor, subscription, item(CLOCK)) == "BadSubscriptionIdInvalid"

    subscription = owner.log_in().subscribe()
    for holder, user in [(other, None), (own, "operator"), (None, None)]:
        assert transfer(subscription, holder, user) == "BadUserAccessDenied"
    assert transfer(subscription, own, None) == "Good"
    insecure = Wire(gateway).log_in()
    assert transfer(insecure.subscribe(), None, None) == "BadUserAccessDenied"


def test_sessions_are_limited_for_each_client_and_for_all(packgate, machine):
    gateway = packgate(f"{OPEN}max_connections = 4\n{machine.section()}")
    first, second = (Wire(gateway, trusted(gateway, name)).open() for name in ("first", "second"))
    insecure = Wire(gateway).open()

    first.create()
    never_activated = first.session
    sessions = [first.log_in().session for _ in range(4)]
    assert outcome(first.create) == "BadTooManySessions"
    first.session = never_activated
    assert outcome(first.activate) == "BadSessionIdInvalid"
    for session in sessions:
        first.session = session
        first.read()

    for _ in range(4):
        second.log_in()
    assert outcome(insecure.create) == "BadTooManySessions"
    second.ask("CloseSession")
    insecure.log_in().read()
    assert outcome(second.create) == "BadTooManySessions"

    # The sessions that a client has left behind give way, but not to a client without a certificate.
    first.close()
    wait_for(lambda: outcome(second.log_in) == "Good")
    assert outcome(insecure.create) == "BadTooManySessions"

    insecure.ask("CloseSession")
    assert insecure.create(RequestedSessionTimeout=1).RevisedSessionTimeout == 1000
    outcome(insecure.activate)
    time.sleep(1.1)  # Any request that asked whether it has ended would keep it.
    assert outcome(insecure.read) == "BadSessionIdInvalid"


def resident_mib(gateway):
    with open(f"/proc/{gateway.process.pid}/statm") as sizes:
        return int(sizes.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") >> 20


def test_a_client_that_fills_its_memory_leaves_others_served(gateway, machine):
    other = Wire(gateway, trusted(gateway, "other")).log_in("viewer")
    gateway.wait_online("filler")
    before = resident_mib(gateway)
    greedy = Wire(gateway).log_in()
    queues = greedy.subscribe()
    assert all(made.StatusCode.is_good() for made in greedy.monitor(queues, *[item(CLOCK, 1000)] * 20))

    # asyncua is too slow to encode and decode so many items one by one.
    one = struct_to_binary(item(ua.ObjectIds.ObjectsFolder, attribute=ua.AttributeIds.NodeClass))
    refusal = struct.pack("<I", ua.StatusCodes.BadTooManyMonitoredItems)
    fillers = []
    for _ in range(20):
        fillers.append(greedy.subscribe())
        head = greedy.encode(request("CreateMonitoredItems", SubscriptionId=fillers[-1]))[:-4]
        greedy.send(greedy.frames(head + struct.pack("<I", 20_000) + one * 20_000))
        other.read()
        if greedy.next_message()[1].count(refusal) > 10:
            break
    assert 5 <= len(fillers) < 20
    assert outcome(greedy.subscribe) == "BadTooManySubscriptions"
    assert outcome(Wire(gateway).log_in().subscribe) == "BadTooManySubscriptions"
    greedy.read()

    assert other.monitor(other.subscribe(), item("filler.WS_Tot_Bottles"))[0].StatusCode.is_good()
    machine.values[50005] = 41170

    def published(wire):
        data = wire.ask("Publish").NotificationMessage.NotificationData
        return [change.Value for changes in data for change in changes.MonitoredItems]

    wait_for(lambda: 41170 in [value.Value.Value for value in published(other)])
    assert resident_mib(gateway) - before < 128 + 64

    # Once the clock has gone on, the queues have overflowed, long before they hold 1000 values.
    other.monitor(other.subscribe(), item(CLOCK))
    for _ in range(3):
        wait_for(lambda: published(other))
    assert any(value.StatusCode.value & OVERFLOW for value in published(greedy))

    greedy.ask("DeleteSubscriptions", SubscriptionIds=fillers)
    assert greedy.monitor(greedy.subscribe(), item(CLOCK))[0].StatusCode.is_good()
