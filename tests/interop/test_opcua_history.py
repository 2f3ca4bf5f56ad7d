"""HistoryRead from asyncua."""

from datetime import UTC, datetime, timedelta

from asyncua import ua
from harness import until
from opcua_harness import INSECURE, anonymous, node, plain, reads, status

STATE = "filler.PackML.Status.StateCurrent"
TYPE = "filler.WS_Bottle_Type"


async def pages(variable, start, end, size, bounds=False):
    """The values of each reply, following the continuation points."""
    details = ua.ReadRawModifiedDetails(False, start, end, size, bounds)
    found, point = [], None
    for _ in range(20):
        result = await variable.history_read(details, point)
        result.StatusCode.check()
        found.append([plain(value) for value in result.HistoryData.DataValues])
        if not (point := result.ContinuationPoint):
            break
    return found


async def read_again(client, machine):
    """Waits until the gateway has read the state once more. One that was seen for no time at all leaves no history."""
    for _ in range(2):
        machine.values[50005] += 1
        await reads(client, "filler.WS_Tot_Bottles", machine.values[50005])


async def last_recorded(client):
    newest = await node(client, TYPE).read_raw_history(endtime=datetime.now(UTC), numvalues=1)
    return plain(newest[0]) if newest else None


async def test_states_are_read_in_pages_in_both_directions_with_gaps_marked_bad(packgate, machine):
    start = datetime.now(UTC)
    async with anonymous(packgate(INSECURE + machine.section())) as client:
        # Lack and Tailback are one PackML state, so they make one value.
        for code, state in [(128, 6), (8, 5), (16, 5), (1024, 11), (1, 2)]:
            machine.values[300] = code
            await reads(client, "filler.WS_Cur_State.Value", code)
            await reads(client, STATE, state)
        await read_again(client, machine)
        machine.on = False
        await reads(client, STATE, "BadNoCommunication")
        machine.on = True
        await reads(client, STATE, 2)
        variable, end, gap = node(client, STATE), datetime.now(UTC), "BadNoCommunication"
        assert await pages(variable, start, end, 2) == [[6, 5], [11, 2], [gap, 2]]
        assert await pages(variable, end, start, 4) == [[2, gap, 2, 11], [5, 6]]
        forward, backward = [await variable.read_raw_history(*period) for period in ((start, end), (end, start))]
        assert [value.SourceTimestamp for value in forward] == [value.SourceTimestamp for value in backward[::-1]]


async def test_a_recorded_tag_is_read_with_its_bounds_also_after_a_restart(packgate, machine):
    config = f'{INSECURE}{machine.section()}record = ["WS_Bottle_Type"]\n'
    gateway = packgate(config)
    async with anonymous(gateway) as client:
        for value in (1, 2, 3, 4):
            machine.values[30003] = value
            await until(lambda: last_recorded(client), value)
    gateway.stop()

    async with anonymous(packgate(config)) as client:
        variable, other = node(client, TYPE), node(client, "filler.WS_Tot_Bottles")
        values = (await variable.read_raw_history(datetime.now(UTC) - timedelta(hours=1)))[:4]
        assert [plain(value) for value in values] == [1, 2, 3, 4]
        times, moment = [value.SourceTimestamp for value in values], timedelta(microseconds=5)
        assert await pages(variable, times[1], times[3], 0) == [[2, 3]]
        assert await pages(variable, times[1] + moment, times[2] + moment, 0, bounds=True) == [[2, 3, 4]]
        assert await pages(variable, times[1] + moment, times[2] - moment, 0) == [[]]
        assert await pages(variable, ua.get_win_epoch(), times[2], 2) == [[3, 2], [1]]

        historizing = await client.read_attributes([variable, other], ua.AttributeIds.Historizing)
        assert [plain(flag) for flag in historizing] == [True, False]
        assert await status(other.read_raw_history(times[0])) == "BadHistoryOperationUnsupported"
