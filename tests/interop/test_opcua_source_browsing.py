"""The OPC UA source against servers whose lists of nodes break off, never end, or are held back."""

import asyncio

from asyncua import ua
from harness import until
from opcua_machine import EXECUTE, packml_machines
from opcua_quirks import OPEN, Packer, config, with_quirks

QUICK = 'heartbeat = "100ms"\nreconnect = "100ms"'


class Pages:
    """Gives the children of each node two at a time."""

    def __init__(self, quirks):
        self.rest = {}
        self.failure = None
        quirks.after["Browse"] = lambda response: [self._cut(result) for result in response.Results]
        quirks.before["BrowseNext"] = self._next

    def _cut(self, result):
        if len(result.References) > 2:
            result.ContinuationPoint = b"%d" % len(self.rest)
            self.rest[result.ContinuationPoint] = result.References[2:]
            result.References = result.References[:2]
        return result

    def _next(self, request):
        response = ua.BrowseNextResponse()
        result = self._cut(ua.BrowseResult(References=self.rest[request.ContinuationPoints[0]]))
        response.Parameters.Results = [ua.BrowseResult(ua.StatusCode(self.failure)) if self.failure else result]
        return response


async def test_a_failed_browse_next_is_an_error_and_not_the_end_of_the_list(packgate):
    async with packml_machines("Packer") as [machine], with_quirks(machine.server) as (quirks, address):
        pages = Pages(quirks)
        pages.failure = ua.StatusCodes.BadContinuationPointInvalid
        packer = Packer(packgate(config(address, OPEN, QUICK)))
        assert "BrowseNext" in await packer.finds("browse_failed")
        await until(lambda: "BadContinuationPointInvalid" in (packer.get()["why_down"] or ""))

        pages.failure = ua.StatusCodes.UncertainNotAllNodesAvailable
        await until(lambda: "UncertainNotAllNodesAvailable" in packer.findings().get(("browse_failed", None), ""))

        pages.failure = None
        await packer.has("state", "Stopped")
        await packer.has("current_speed", 120.5)
        assert packer.findings() == {}


async def test_a_list_that_never_ends_is_given_up(packgate):
    async with packml_machines("Packer") as [machine], with_quirks(machine.server) as (quirks, address):
        Pages(quirks)
        endless = ua.BrowseNextResponse()
        endless.Parameters.Results = [ua.BrowseResult(ContinuationPoint=b"more")]
        quirks.before["BrowseNext"] = lambda _: endless
        packer = Packer(packgate(config(address)))
        assert "does not end" in await packer.finds("browse_failed")
        assert quirks.count("BrowseNext") <= 50 * quirks.count("CreateSession")


def hold_back(quirks, node, status):
    def change(response):
        for asked, result in zip(quirks.requests["Browse"][-1].NodesToBrowse, response.Results, strict=True):
            if asked.NodeId == node.nodeid:
                result.References, result.StatusCode = [], ua.StatusCode(getattr(ua.StatusCodes, status))

    quirks.after["Browse"] = change


async def test_a_part_of_the_machine_that_is_held_back_is_named_and_asked_for_again(packgate):
    async with packml_machines("Packer") as [machine], with_quirks(machine.server) as (quirks, address):
        await machine.enter("Execute")
        for path, status, field, value in [
            (["Status"], "BadUserAccessDenied", "current_speed", 120.5),
            (["Status"], "UncertainNotAllNodesAvailable", "current_speed", 120.5),
            (EXECUTE, "BadNodeIdUnknown", "state", "Execute"),
        ]:
            hold_back(quirks, await machine.node(*path), status)
            packer = Packer(packgate(config(address, OPEN, QUICK)))
            finding = await packer.finds("browse_failed")
            assert path[-1] in finding and status in finding
            await packer.has("online", True)
            assert packer.get()[field] is None
            if field == "current_speed":
                await packer.shows(WS_Cur_Mach_Spd="refused")

            quirks.after.clear()
            await packer.has(field, value)
            assert packer.findings() == {}
            await asyncio.to_thread(packer.gateway.stop)


async def test_a_folder_that_is_closed_matters_only_if_no_machine_is_found(packgate):
    async with packml_machines("Packer") as [machine], with_quirks(machine.server) as (quirks, address):
        other = await machine.server.nodes.objects.add_folder(1, "Another")
        hold_back(quirks, await machine.root.get_parent(), "BadUserAccessDenied")
        packer = Packer(packgate(config(address, OPEN, QUICK)))
        assert "BadUserAccessDenied" in await packer.finds("browse_failed")
        hold_back(quirks, other, "BadUserAccessDenied")
        await packer.has("state", "Stopped")
        assert packer.findings() == {}
