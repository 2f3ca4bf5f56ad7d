"""The OPC UA source against servers with low limits, no subscription, and replies that are lost or busy."""

import asyncio
import itertools
import time

import pytest
from asyncua import ua
from harness import until
from opcua_machine import packml_machines
from opcua_quirks import HANG_UP, SILENCE, Packer, config, named, names_in, running_plc, with_quirks

TOO_MANY = ua.StatusCodes.BadTooManyOperations
BUSY = ua.StatusCodes.BadResourceUnavailable
SIZES = {
    "Read": lambda request: len(request.NodesToRead),
    "Browse": lambda request: len(request.NodesToBrowse),
    "CreateMonitoredItems": lambda request: len(request.ItemsToCreate),
}


def numbered(count):
    return {f"v{number}": number for number in range(count)}


async def follows_changes(plc, packer, name):
    await plc.set(name, 0.5)
    await plc.set("State", 11, "Int32")
    await packer.shows(**{name: 0.5})
    await packer.has("state", "Held")


@pytest.mark.parametrize("is_stated", [True, False])
@pytest.mark.parametrize("limit", [1, 7])
async def test_listed_nodes_are_read_and_monitored_within_the_limits(packgate, limit, is_stated):
    async with running_plc() as plc:
        for service, size in SIZES.items():
            plc.quirks.before[service] = lambda request, size=size: TOO_MANY if size(request) > limit else None
        for name in ["MaxNodesPerRead", "MaxMonitoredItemsPerCall"]:
            await plc.quirks.state_limit(name, limit if is_stated else 0)
        packer = Packer(packgate(plc.config(await plc.add_many(30))))
        await packer.shows(**numbered(30))
        await follows_changes(plc, packer, "v29")

        assert set(packer.findings()) == {("read_limit", None), ("monitor_limit", None)}
        largest = max(size(request) for service, size in SIZES.items() for request in plc.quirks.requests[service])
        assert (largest <= limit) == is_stated
        assert plc.quirks.count("CreateSession") == 1


@pytest.mark.parametrize("is_stated", [True, False])
async def test_a_standard_machine_is_browsed_and_followed_one_node_at_a_time(packgate, is_stated):
    async with packml_machines("Packer") as [machine], with_quirks(machine.server) as (quirks, address):
        quirks.give_no_subscription()
        for service, size in SIZES.items():
            quirks.before[service] = lambda request, size=size: TOO_MANY if size(request) > 1 else None
        for name in ["MaxNodesPerRead", "MaxNodesPerBrowse"]:
            await quirks.state_limit(name, int(is_stated))
        await machine.server.nodes.objects.add_folder(1, "Another")
        packer = Packer(packgate(config(address)))
        for state in ["Stopped", "Execute", "Aborted", "Held"]:
            await machine.enter(state)
            await packer.has("state", state)
        await packer.has("current_speed", 120.5)
        await packer.finds("browse_limit")
        assert (max(map(SIZES["Browse"], quirks.requests["Browse"])) == 1) == is_stated


def refuse_items_after(count):
    made = itertools.count()

    def change(response):
        for result in response.Results:
            if next(made) >= count:
                result.StatusCode = ua.StatusCode(ua.StatusCodes.BadTooManyMonitoredItems)

    return change


def accept_items_and_forget_them(request):
    return ua.CreateMonitoredItemsResponse(Results=[ua.MonitoredItemCreateResult() for _ in request.ItemsToCreate])


@pytest.mark.parametrize(
    ("when", "service", "quirk", "kind"),
    [
        ("before", "CreateSubscription", lambda _: ua.StatusCodes.BadServiceUnsupported, "no_subscription"),
        ("before", "CreateSubscription", lambda _: SILENCE, "no_subscription"),
        ("before", "CreateMonitoredItems", lambda _: ua.StatusCodes.BadTooManyMonitoredItems, "not_monitored"),
        ("before", "CreateMonitoredItems", accept_items_and_forget_them, "not_monitored"),
        ("after", "CreateMonitoredItems", refuse_items_after(3), "not_monitored"),
        ("before", "Publish", lambda _: ua.StatusCodes.BadServiceUnsupported, "no_subscription"),
        ("before", "Publish", lambda _: SILENCE, "no_subscription"),
    ],
)
async def test_what_a_subscription_does_not_give_is_polled(packgate, when, service, quirk, kind):
    async with running_plc() as plc:
        getattr(plc.quirks, when)[service] = quirk
        packer = Packer(packgate(plc.config(await plc.add_many(10), timeout="2s")))
        await packer.finds(kind)
        await packer.shows(**numbered(10))
        await follows_changes(plc, packer, "v9")
        assert plc.quirks.count("CreateSession") == 1


async def test_polling_keeps_the_period_of_each_tag_and_the_pauses(packgate):
    async with running_plc() as plc:
        times = []
        plc.quirks.give_no_subscription()
        plc.quirks.before["ActivateSession"] = plc.quirks.before["Read"] = lambda _: times.append(time.monotonic())
        keys = 'state_poll = "50ms"\nconnect_pause = "500ms"\nrequest_pause = "10ms"\ntags.v1 = { poll = "1h" }'
        packer = Packer(packgate(plc.config(await plc.add_many(2), keys)))
        await until(lambda: plc.quirks.reads_of("v0") >= 15)
        assert plc.quirks.reads_of("State") > plc.quirks.reads_of("v0")
        assert plc.quirks.reads_of("v1") <= 2
        await packer.shows(v0=0, v1=1)
        pauses = [later - earlier for earlier, later in itertools.pairwise(times)]
        assert pauses[0] >= 0.5
        assert min(pauses) >= 0.01


async def test_a_tags_own_period_is_its_sampling_interval(packgate):
    async with running_plc() as plc:
        packer = Packer(packgate(plc.config(await plc.add_many(2), 'tags.v1 = { poll = "1m" }')))
        await packer.shows(v0=0, v1=1)
        [request] = plc.quirks.requests["CreateMonitoredItems"]
        items = request.ItemsToCreate
        intervals = {it.ItemToMonitor.NodeId.Identifier: it.RequestedParameters.SamplingInterval for it in items}
        assert intervals == {"State": 100, "v0": 200, "v1": 60_000}
        assert packer.findings() == {}


def busy_values(request):
    return ua.ReadResponse(Results=[ua.DataValue(None, ua.StatusCode(BUSY)) for _ in request.NodesToRead])


@pytest.mark.parametrize(
    ("quirk", "kind"),
    [(lambda _: SILENCE, "lost_replies"), (lambda _: BUSY, "busy"), (busy_values, "busy")],
)
async def test_lost_and_busy_replies_turn_nothing_bad_but_a_dead_server_does(packgate, quirk, kind):
    async with running_plc() as plc:
        plc.quirks.give_no_subscription()
        packer = Packer(packgate(plc.config(await plc.add_many(3), timeout="1s")))
        await packer.shows(**numbered(3))
        reads = itertools.count()
        plc.quirks.before["Read"] = lambda request: quirk(request) if next(reads) % 10 < 2 else None
        end = plc.quirks.count("Read") + 30

        def stays_good():
            assert packer.get()["state"] == "Execute"
            assert numbered(3).items() <= packer.tags().items()
            return plc.quirks.count("Read") >= end

        await until(stays_good)
        await packer.finds(kind)
        assert plc.quirks.count("CreateSession") == 1
        plc.quirks.before["Read"] = quirk
        await packer.has("online", False)


@pytest.mark.parametrize("outcome", [SILENCE, HANG_UP, ua.StatusCodes.BadInternalError])
async def test_a_node_that_spoils_its_read_is_bad_alone(packgate, outcome):
    async with running_plc() as plc:
        plc.quirks.give_no_subscription()
        plc.quirks.before["Read"] = lambda request: outcome if "v4" in names_in(request) else None
        packer = Packer(packgate(plc.config(await plc.add_many(10), timeout="1s")))
        await packer.finds("node_fails", "v4")
        await packer.shows(**numbered(10) | {"v4": "refused"})
        await follows_changes(plc, packer, "v9")
        assert "down" not in packer.gateway.log().split("online")[-1]


@pytest.mark.parametrize("outcome", [SILENCE, HANG_UP])
async def test_a_read_that_is_too_long_to_get_a_reply_is_split(packgate, outcome):
    async with running_plc() as plc:
        plc.quirks.give_no_subscription()
        plc.quirks.before["Read"] = lambda request: outcome if len(request.NodesToRead) > 6 else None
        packer = Packer(packgate(plc.config(await plc.add_many(20), timeout="1s")))
        await packer.finds("read_limit")
        await until(lambda: any(len(read.NodesToRead) == 5 for read in plc.quirks.requests["Read"]))
        await packer.shows(**numbered(20))


@pytest.mark.parametrize("can_republish", [True, False])
async def test_a_change_whose_notification_is_lost_still_arrives(packgate, can_republish):
    async with running_plc() as plc:
        packer = Packer(packgate(plc.config(await plc.add_many(1), timeout="2s")))
        await packer.shows(v0=0)
        await until(lambda: plc.quirks.count("Publish") >= 3)

        def lose_one(response):
            if response.Parameters.NotificationMessage.NotificationData:
                del plc.quirks.after["Publish"]
                return SILENCE
            return None

        plc.quirks.after["Publish"] = lose_one
        plc.quirks.before["Republish"] = lambda _: None if can_republish else ua.StatusCodes.BadMessageNotAvailable
        await plc.set("v0", 7.0)
        await packer.shows(v0=7)
        assert plc.quirks.count("Republish") == 1
        assert plc.quirks.count("CreateSession") == 1
        assert (("no_subscription", None) in packer.findings()) != can_republish


@pytest.mark.parametrize("outcome", [SILENCE, BUSY])
async def test_a_write_is_never_sent_again(packgate, outcome):
    async with running_plc() as plc:
        await plc.add("Limit", 1.0)
        plc.quirks.give_no_subscription()
        plc.quirks.before["Write"] = lambda _: outcome
        nodes = f'limit = {{ node = "{named("Limit")}", access = "RW" }}'
        packer = Packer(packgate(plc.config(nodes, 'writable = ["limit"]', timeout="1s")))
        await packer.shows(limit=1)
        assert (await packer.write("limit", "2")).returncode == 1
        reads = plc.quirks.reads_of("Limit")
        await until(lambda: plc.quirks.reads_of("Limit") > reads + 5)
        assert plc.quirks.count("Write") == 1


@pytest.mark.parametrize(
    ("status", "words"),
    [
        (TOO_MANY, "refused"),
        (BUSY, "refused"),
        (ua.StatusCodes.BadInternalError, "may or may not have taken effect"),
        (ua.StatusCodes.BadTimeout, "may or may not have taken effect"),
    ],
)
async def test_a_write_that_is_answered_with_a_fault_leaves_the_link_alone(packgate, status, words):
    async with running_plc() as plc:
        await plc.add("Limit", 1.0)
        plc.quirks.before["Write"] = lambda _: status
        nodes = f'limit = {{ node = "{named("Limit")}", access = "RW" }}'
        packer = Packer(packgate(plc.config(nodes, 'writable = ["limit"]')))
        await packer.shows(limit=1)
        told = (await packer.write("limit", "2")).stderr
        assert words in told and ua.StatusCode(status).name in told and "lost" not in told
        plc.quirks.before.clear()
        assert (await packer.write("limit", "3")).returncode == 0
        assert (plc.quirks.count("Write"), plc.quirks.count("CreateSession")) == (2, 1)


async def test_the_doctor_names_the_quirks_and_leaves_no_session_open(packgate, tmp_path):
    async with running_plc() as plc:
        plc.quirks.give_no_subscription()
        await plc.quirks.state_limit("MaxNodesPerRead", 4)
        other = packgate('[http]\nlisten = "127.0.0.1:0"\n')
        (tmp_path / "plc.toml").write_text(plc.config(await plc.add_many(10)))
        doctor = await asyncio.to_thread(other.run, "doctor", "plc.toml", "--watch", "5s")
        assert doctor.returncode == 0, "neither quirk needs a fix"
        assert "BadTooManySubscriptions" in doctor.stdout
        assert "allow 4 nodes in one Read" in doctor.stdout
        assert plc.quirks.count("CloseSession") == plc.quirks.count("CreateSession") == 1
