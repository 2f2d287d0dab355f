"""Recomputing stale addresses. Rebuild, catch-up, resync, replacement and sector repair are all this."""

from collections import defaultdict
from collections.abc import Hashable
from typing import cast

from raidemu.array.batch import Batch, spans_between
from raidemu.array.parts import Copy, Group
from raidemu.array.routes import Route
from raidemu.array.state import ArrayState
from raidemu.array.transfers import Transfers
from raidemu.coding.codes import mask_of, positions_in
from raidemu.ranges import RangeSet


class Healer:
    """Callers hold the stripes' locks."""

    def __init__(self, state: ArrayState, transfers: Transfers) -> None:
        self._state = state
        self._transfers = transfers

    async def heal(self, group: Group, start: int, end: int, resting: int = 0) -> None:
        """Restore what can be computed, without reading the `resting` columns if that is possible."""
        while True:
            batch = Batch(self._state)
            for low, high in spans_between(self._state, group, start, end):
                if columns := stale_columns(group, low):
                    batch.add(_plan_healing, group, low, high, (columns, resting))
            arena = batch.new_arena()
            if await self._transfers.read(batch.reads, arena):
                break
        self._transfers.reserve(batch.writes)
        batch.compute(arena)
        for copy, address, _, _, length in batch.writes if group.window else ():
            for fading in group.columns[group.fading or 0]:
                if fading.member is copy.member:
                    self._state.spoil(fading, address, address + length, urgent=False)
        await self._transfers.write(batch.writes, arena)
        healed: defaultdict[Copy, RangeSet] = defaultdict(RangeSet)
        for copy, address, _, _, length in batch.writes:
            healed[copy].add(address, address + length)
        for copy, spans in healed.items():
            for span in spans if copy.member.present else ():
                self._state.freshen(copy, *span)
        self._clear_vacancies(group, start, end)

    async def resync(self, group: Group, start: int, end: int, *, even_if_lost: bool = False) -> None:
        """Make unsynced addresses consistent, taking the data units as the truth.

        Where some data is out of reach, the stripe is left as it is for the member's return, unless
        `even_if_lost`.
        """
        state = self._state
        spans = group.unsynced.within(start, end)
        for low, high in [one for span in spans for one in spans_between(state, group, *span)]:
            readable = state.readable(group, low)
            if even_if_lost or not state.layout.planner.lost_data(readable):
                self._distrust_all_but(group, low, high, readable)
        try:
            await self.heal(group, start, end)
        finally:
            # Until the labels know, a crash would bring a distrusted copy back into favour.
            stale = (copy.stale for column in group.irregular for copy in group.columns[column])
            if any(ranges.overlaps(start, end) for ranges in stale):
                state.touch(urgent=True)

    def _clear_vacancies(self, group: Group, start: int, end: int) -> None:
        """Where a group is wider than its stripes, a column has nothing to heal in those that pass it by."""
        state, layout = self._state, self._state.layout
        if layout.placement.columns > layout.code.width:
            for low, high in list(spans_between(state, group, start, end)):
                held = layout.placement.positions[layout.phase(low)]
                for column in positions_in(stale_columns(group, low)):
                    if column not in held:
                        state.freshen(group.columns[column][0], low, high)

    def _distrust_all_but(self, group: Group, start: int, end: int, readable: int) -> None:
        state, code = self._state, self._state.layout.code
        if code.is_replication and not readable:
            return
        for position in range(code.width):
            column, _ = state.layout.place(position, start)
            copies = group.columns[column]
            truth = group.source(column, start) if readable >> position & 1 else None
            if truth is None and position < code.data_units and not code.is_replication:
                truth = next((copy for copy in copies if not copy.stale.overlaps(start, end)), None)
            for copy in copies:
                if copy is not truth:
                    state.spoil(copy, start, end, urgent=False)
        group.unsynced.remove(start, end)
        state.touch()


def stale_columns(group: Group, address: int) -> int:
    """The mask of columns whose first copy is there to be healed at an address."""
    firsts = (group.columns[column][0] for column in group.irregular)
    return mask_of(copy.column for copy in firsts if address in copy.stale and copy.may_heal(address))


def _plan_healing(
    state: ArrayState, group: Group, start: int, _end: int, request: Hashable
) -> tuple[Route, bool]:
    (columns, resting), layout, planner = cast("tuple[int, int]", request), state.layout, state.layout.planner
    route, phase, readable = Route(layout, group, start), layout.phase(start), state.readable(group, start)
    if wanted := layout.positions(phase, columns) & ~planner.lost(readable):
        # A wanted unit is readable when another copy of it is, as while a member is being replaced.
        copied = wanted & readable
        for position in positions_in(copied):
            route.buffer_of[position] = route.read(position)
        recipe = planner.recover(wanted, readable & ~layout.positions(phase, resting) | copied)
        recipe = recipe or planner.recover(wanted, readable)
        assert recipe is not None
        route.follow(recipe, already_read=copied)
        for position in positions_in(wanted):
            route.write(route.copies(position)[0], position)
    return route, True
