"""A plant's worth of items, sessions and machines."""

import asyncio
import contextlib

import pytest
from asyncua import ua
from harness import until
from opcua_harness import INSECURE, Recorder, anonymous, encrypted, listen, node, read, reads, subscribe, trust

BOTTLES = "filler.WS_Tot_Bottles"


async def test_one_subscription_of_10000_items_loses_nothing(packgate, machine, tmp_path):
    numbers = range(30_000, 40_000)
    tags = "".join(f'<Tag number="{number}" name="EX_{number}" type="Unsigned32" access="R"/>' for number in numbers)
    (tmp_path / "large.xml").write_text(f"<PDAConf><Tags>{tags}</Tags></PDAConf>")
    machine.values = dict.fromkeys(numbers, 0)
    section = f'[[machine]]\nname = "large"\naddress = "{machine.address}"\ndescription = "large.xml"\n'
    section += 'poll = "2s"\ntimeout = "60s"\nstale_after = "5m"\npipeline = 64\n'
    async with anonymous(packgate(INSECURE + section)) as client:
        await reads(client, "large.EX_39999", 0)
        # The group is browsed in pages.
        nodes = await node(client, "large.Parameters").get_children()
        assert [child.nodeid.Identifier for child in nodes] == [f"large.EX_{number}" for number in numbers]
        recorder = Recorder()
        subscription = await client.create_subscription(100, recorder)
        await subscription.subscribe_data_change(nodes, queuesize=10, sampling_interval=0)
        for value in range(1, 4):
            machine.values = dict.fromkeys(numbers, value)
            await until(lambda value=value: sum(seen[-1] == value for seen in recorder.values.values()), 10_000)
        assert all(seen == [0, 1, 2, 3] for seen in recorder.values.values())


async def test_50_sessions_at_once_each_get_every_change(packgate, machine):
    gateway = packgate(INSECURE + machine.section())
    async with contextlib.AsyncExitStack() as stack:
        clients = [await stack.enter_async_context(anonymous(gateway)) for _ in range(50)]
        await reads(clients[0], BOTTLES, 41169)
        recorders = [await subscribe(client, BOTTLES) for client in clients]
        for value in (41170, 41171):
            machine.values[50005] = value
            await asyncio.gather(*(recorder.sees(BOTTLES, value) for recorder in recorders))
        assert all(recorder.values[BOTTLES] == [41169, 41170, 41171] for recorder in recorders)


async def test_500_machines_are_all_served(packgate, machine):
    names = [f"m{number}" for number in range(500)]
    quiet = 'poll = "5s"\nstate_poll = "5s"\ntimeout = "60s"\n'
    sections = [machine.section(name).split("poll")[0] + quiet for name in names]
    async with anonymous(packgate(INSECURE + "".join(sections))) as client:
        for folder in ("4:Machines", "5:PackMLObjects"):
            children = await (await client.nodes.objects.get_child(folder)).get_children_descriptions()
            assert [child.BrowseName.Name for child in children] == names
        paths = [f"{name}.PackML.Status.StateCurrent" for name in names]
        recorder = await subscribe(client, *paths)
        for path in paths:
            await recorder.sees(path, 6)


async def test_a_client_that_subscribes_and_polls_loses_nothing_across_a_hundred_token_renewals(packgate, machine):
    gateway = packgate(f'{INSECURE}token_lifetime = "3s"\n{machine.section()}')
    await trust(gateway)
    client, renewals = await encrypted(gateway, "viewer"), []
    open_channel = client.open_secure_channel

    async def counted(renew=False):
        client.secure_channel_timeout = 3000
        await open_channel(renew)
        renewals.append(renew)
        # Renewing early leaves a busy computer time before the token ends.
        client.secure_channel_timeout = 100

    async def poll():
        """Keeps a request under way, so that some cross a renewal with the token before it."""
        for _ in range(1_000_000):
            if sum(renewals) >= 100:
                break
            assert await read(client, "filler.Online") is True

    client.open_secure_channel = counted
    async with client:
        await reads(client, BOTTLES, 41169)
        recorder, heard = (
            await subscribe(client, BOTTLES),
            await listen(client, client.nodes.server, ua.NodeId(1001, 2)),
        )
        polling, states = asyncio.create_task(poll()), []
        for value in range(41170, 44170):
            code, state = (128, 6) if value % 2 else (1, 2)
            machine.values |= {50005: value, 300: code}
            states.append(state)
            await recorder.sees(BOTTLES, value)
            await until(lambda: [event.ToStateNumber for event in heard.events], states)
            if polling.done():
                break
        await polling
        assert sum(renewals) >= 100
        assert recorder.values[BOTTLES] == list(range(41169, value + 1))


@pytest.mark.parametrize("subscriptions", [1, 3])
async def test_the_first_change_after_a_reconnect_arrives_in_the_same_session(packgate, machine, subscriptions):
    gateway = packgate(INSECURE + machine.section())
    await trust(gateway)
    client = await encrypted(gateway, "viewer")
    await client.connect(auto_reconnect=True)
    try:
        await reads(client, BOTTLES, 41169)
        recorders = [await subscribe(client, BOTTLES) for _ in range(subscriptions)]
        session = client.uaclient.protocol.authentication_token
        for value in (41170, 41171, 41172):
            # Publish requests are waiting at the server when the connection breaks.
            await asyncio.sleep(0.3)
            broken = client.uaclient.protocol
            broken.transport.abort()
            await until(lambda broken=broken: client.uaclient.protocol not in (None, broken))
            await until(lambda: client.uaclient.state.name, "CONNECTED")
            await asyncio.sleep(0.3)
            machine.values[50005] = value
            await asyncio.gather(*(recorder.sees(BOTTLES, value) for recorder in recorders))
        assert client.uaclient.protocol.authentication_token == session
    finally:
        await client.disconnect()


async def test_a_subscription_that_is_transferred_to_another_session_goes_on(packgate, machine):
    gateway = packgate(INSECURE + machine.section())
    await trust(gateway)
    async with await encrypted(gateway, "viewer") as first, await encrypted(gateway, "viewer") as second:
        await reads(first, BOTTLES, 41169)
        recorder = Recorder()
        subscription = await first.create_subscription(50, recorder)
        await subscription.subscribe_data_change(node(first, BOTTLES), sampling_interval=0)
        machine.values[50005] = 41170
        await recorder.sees(BOTTLES, 41170)
        wanted = ua.TransferSubscriptionsParameters(SubscriptionIds=[subscription.subscription_id])
        [result] = await second.uaclient.transfer_subscriptions(wanted)
        result.StatusCode.check()
        machine.values[50005] = 41171

        async def published():
            data = (await second.uaclient.publish([])).Parameters.NotificationMessage.NotificationData
            return [item.Value.Value.Value for change in data for item in change.MonitoredItems]

        await until(published, [41171])
