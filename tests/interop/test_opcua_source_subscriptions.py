"""The OPC UA source against servers whose subscriptions end the connection, or let values down."""

import asyncio
import itertools

import pytest
from harness import until
from opcua_quirks import HANG_UP, OPEN, Packer, running_plc

QUICK = 'heartbeat = "100ms"\nreconnect = "100ms"'


@pytest.mark.parametrize(
    ("service", "answered"), [("CreateSubscription", 0), ("CreateMonitoredItems", 0), ("Publish", 0), ("Publish", 2)]
)
async def test_a_server_that_hangs_up_on_a_subscription_is_polled(packgate, service, answered):
    async with running_plc() as plc:
        requests = itertools.count()
        plc.quirks.before[service] = lambda _: HANG_UP if next(requests) % (answered + 1) == answered else None
        packer = Packer(packgate(plc.config(await plc.add_many(3), QUICK)))
        assert "`subscribe = false`" in await packer.finds("no_subscription")
        await packer.shows(v0=0, v1=1, v2=2)
        await plc.set("v1", 0.5)
        await packer.shows(v1=0.5)
        assert set(packer.findings()) == {("no_subscription", None)}
        assert plc.quirks.count("CreateSubscription") <= 3

        # The next connection tries again.
        plc.quirks.before.clear()
        plc.quirks.hang_up()
        await packer.loses("no_subscription")


async def test_a_subscription_can_be_switched_off(packgate):
    async with running_plc() as plc:
        packer = Packer(packgate(plc.config(await plc.add_many(1), login=OPEN + "subscribe = false\n")))
        await packer.shows(v0=0)
        await plc.set("v0", 0.5)
        await packer.shows(v0=0.5)
        assert (plc.quirks.count("CreateSubscription"), packer.findings()) == (0, {})


def report_nothing(response):
    for notification in response.Parameters.NotificationMessage.NotificationData:
        notification.MonitoredItems = []


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")  # By asyncua, as it deletes a monitored node.
async def test_a_node_that_the_subscription_no_longer_reports_is_polled(packgate):
    async with running_plc() as plc:
        nodes = await plc.add_many(4)
        await plc.set("v3", float("nan"))
        packer = Packer(packgate(plc.config(nodes, QUICK, timeout="1s")))
        await packer.shows(v0=0, v1=1, v2=2)
        for value in range(10, 15):
            reads = plc.quirks.reads_of("v0")
            await plc.set("v0", float(value))
            await until(lambda reads=reads: plc.quirks.reads_of("v0") > reads)
        assert ("missed_changes", None) not in packer.findings()

        plc.quirks.after["Publish"] = report_nothing
        await plc.set("v0", 0.5)
        await plc.server.delete_nodes([plc.node("v1")])
        await packer.shows(v0=0.5, v1="refused", v2=2)
        await packer.finds("missed_changes")
        await packer.finds("unknown_node", "v1")
        assert plc.quirks.count("CreateSession") == 1


def sample_each_minute(response):
    for result in response.Results:
        result.RevisedSamplingInterval = 60_000.0


def publish_each_minute(response):
    response.Parameters.RevisedPublishingInterval = 60_000.0


@pytest.mark.parametrize(
    ("service", "quirk"), [("CreateMonitoredItems", sample_each_minute), ("CreateSubscription", publish_each_minute)]
)
async def test_what_the_server_would_report_too_seldom_is_polled(packgate, service, quirk):
    async with running_plc() as plc:
        plc.quirks.after |= {service: quirk, "Publish": report_nothing}
        packer = Packer(packgate(plc.config(await plc.add_many(2), 'tags.v1 = { poll = "1m" }')))
        assert "2 nodes only every 1m" in await packer.finds("slow_sampling")
        await packer.shows(v0=0)
        await plc.set("v0", 0.5)
        await packer.shows(v0=0.5)


async def test_the_doctor_does_not_blame_the_network_for_a_server_that_answers(packgate, tmp_path):
    async with running_plc() as plc:
        other = packgate('[http]\nlisten = "127.0.0.1:0"\n')
        (tmp_path / "plc.toml").write_text(plc.config('oven = "nsu=urn:other;i=1"'))
        doctor = await asyncio.to_thread(other.run, "doctor", "plc.toml", "--watch", "3s")
        assert "It has answered" in doctor.stdout
        assert "the network" not in doctor.stdout
