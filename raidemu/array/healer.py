"""Recomputing stale addresses. Rebuild, catch-up, resync, replacement and sector repair are all this."""

from raidemu.array.batch import Batch, Segment, segments_between
from raidemu.array.parts import Group
from raidemu.array.state import ArrayState
from raidemu.array.transfers import Transfers
from raidemu.coding.codes import mask_of, positions_in


class Healer:
    """Callers hold the stripes' locks."""

    def __init__(self, state: ArrayState, transfers: Transfers) -> None:
        self._state = state
        self._transfers = transfers

    async def heal(self, group: Group, start: int, end: int, resting: int = 0) -> None:
        """Restore what can be computed, without reading the `resting` columns if that is possible."""
        while True:
            batch = _plan(self._state, group, start, end, resting)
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
        for copy, address, _, _, length in batch.writes:
            if copy.member.present:
                self._state.freshen(copy, address, address + length)
        self._clear_vacancies(group, start, end)

    async def resync(self, group: Group, start: int, end: int, *, even_if_lost: bool = False) -> None:
        """Make unsynced addresses consistent, taking the data units as the truth.

        Where some data is out of reach, the stripe is left as it is for the member's return, unless
        `even_if_lost`.
        """
        state = self._state
        spans = group.unsynced.within(start, end)
        for segment in [one for low, high in spans for one in segments_between(state, group, low, high)]:
            readable = state.readable(group, segment.start)
            if even_if_lost or not state.layout.planner.lost_data(readable):
                self._distrust_all_but(segment, readable)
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
            for _, low, high, _ in list(segments_between(state, group, start, end)):
                held = layout.placement.positions[layout.phase(low)]
                for column in positions_in(stale_columns(group, low)):
                    if column not in held:
                        state.freshen(group.columns[column][0], low, high)

    def _distrust_all_but(self, segment: Segment, readable: int) -> None:
        state, (group, start, end, _) = self._state, segment
        code = state.layout.code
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


def _plan(state: ArrayState, group: Group, start: int, end: int, resting: int) -> Batch:
    layout, planner = state.layout, state.layout.planner
    batch = Batch(state)
    for segment in segments_between(state, group, start, end):
        phase, readable = layout.phase(segment.start), state.readable(group, segment.start)
        wanted = layout.positions(phase, stale_columns(group, segment.start)) & ~planner.lost(readable)
        if not wanted:
            continue
        # A wanted unit is readable when another copy of it is, as while a member is being replaced.
        copied = wanted & readable
        for position in positions_in(copied):
            segment.at[position] = batch.read(segment, position)
        recipe = planner.recover(wanted, readable & ~layout.positions(phase, resting) | copied)
        recipe = recipe or planner.recover(wanted, readable)
        assert recipe is not None
        batch.follow(segment, recipe, already_read=copied)
        for position in positions_in(wanted):
            copies, offset = batch.copies(segment, position)
            batch.write(segment, copies[0], offset, segment.at[position])
    return batch
