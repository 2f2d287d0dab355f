"""Taking one group through its outstanding repair, a step at a time."""

from collections import Counter
from collections.abc import Callable

import trio

from raidemu.array.batch import stripes_between
from raidemu.array.healer import Healer, stale_columns
from raidemu.array.locks import StripeLocks
from raidemu.array.parts import Copy, Group, Job, MemberState
from raidemu.array.state import ArrayState
from raidemu.array.throttle import Pacer, Throttle, step_addresses
from raidemu.coding.codes import mask_of, positions_in
from raidemu.layout.balance import columns_to_rest
from raidemu.ranges import RangeSet

STEPS = 4
"""Under way in a group at once, so that reads and writes overlap."""
PRESSING_STEPS = 12
"""The same when a minimum rate was asked for and has to be won from busy disks."""
_STAND_BY_SECONDS = 0.1


class Sweeper:
    def __init__(self, state: ArrayState, healer: Healer, locks: StripeLocks, throttle: Throttle) -> None:
        self._state = state
        self._healer = healer
        self._locks = locks
        self._throttle = throttle
        self._claimed = RangeSet()
        self._steps: Counter[Group] = Counter()
        self._pacers: dict[Job, Pacer] = {}
        self._load: Counter[MemberState] = Counter()
        """Bytes of repair that each member has been given."""

    @property
    def most_sweeps(self) -> int:
        return PRESSING_STEPS if self._throttle.has_own_minimum else STEPS

    def keep_pacers(self, running: list[Job]) -> None:
        self._pacers = {job: self._pacers.get(job) or Pacer(self._throttle) for job in running}
        if not running:
            self._load.clear()

    def is_working_on(self, group: Group) -> bool:
        return self._claimed.overlaps(group.start, group.end)

    def next_address(self, group: Group) -> int | None:
        """The first address where repair can get somewhere. Hopeless stretches are marked as visited."""
        while (start := self._first_unvisited(group)) is not None:
            sets = [group.unsynced, *(copy.stale for copy in _present_copies(group))]
            sets += [RangeSet([group.window])] if group.window else []
            end = min(ranges.next_edge(start) or group.end for ranges in sets)
            if self._can_progress(group, start, end):
                return start
            group.visited.add(start, end)
        return None

    async def sweep(self, group: Group, may_go_on: Callable[[Group], bool], resync: Job | None) -> None:
        """Up to `most_sweeps` of these run on one group."""
        state, layout = self._state, self._state.layout

        def is_current() -> bool:
            """A change of form replaces all groups."""
            return group in state.groups[group.index : group.index + 1]

        while is_current() and may_go_on(group) and (start := self.next_address(group)) is not None:
            if self._steps[group] >= STEPS and not self._throttle.users_are_busy():
                await trio.sleep(_STAND_BY_SECONDS)
                continue
            size = step_addresses(
                self._throttle, layout.code.width, layout.unit_bytes, state.spec.sector_bytes
            )
            # Where a column holds only some of the stripes, it takes more addresses to fill a step.
            size *= layout.placement.columns // layout.code.width
            end = min(start - start % size + size, self._claimed.first_inside(start) or group.end, group.end)
            end = min(end, group.visited.first_inside(start) or end)
            if group.window and start < group.window[1]:
                end = min(end, group.window[start >= group.window[0]])
            group.visited.add(start, end)
            self._claimed.add(start, end)
            self._steps[group] += 1
            try:
                for job, size_bytes in self._owed(group, start, end, resync).items():
                    if pacer := self._pacers.get(job):
                        await pacer.take(size_bytes)
                async with self._locks.exclusive(stripes_between(state, start, end)):
                    if not is_current():
                        return
                    if group.unsynced.overlaps(start, end):
                        await self._healer.resync(group, start, end)
                    else:
                        await self._healer.heal(group, start, end, self._resting(group, start, end))
            except BaseException:
                group.visited.remove(start, end)
                raise
            finally:
                self._claimed.remove(start, end)
                self._steps[group] -= 1

    def _first_unvisited(self, group: Group) -> int | None:
        firsts = (group.columns[column][0] for column in group.irregular)
        pending = [group.unsynced, *(copy.stale for copy in firsts if copy.member.present)]
        address = group.start
        while starts := [start for ranges in pending if (start := ranges.first_inside(address)) is not None]:
            address = self._claimed.first_outside(group.visited.first_outside(min(starts)))
            if address == min(starts):
                return address
        return None

    def _can_progress(self, group: Group, start: int, end: int) -> bool:
        """Whether anything can be healed in a span over which the same copies are usable."""
        state, layout = self._state, self._state.layout
        down, stale, unsynced = group.down(start), stale_columns(group, start), start in group.unsynced
        holding = 0
        for phase in layout.phase_shares(start, end):
            lost = layout.planner.lost(state.trusted(phase, down, unsynced))
            if layout.positions(phase, stale) & ~lost or (unsynced and not lost & layout.code.data_mask):
                return True
            holding |= mask_of(layout.placement.positions[phase])
        return bool(stale & ~holding)

    def _owed(self, group: Group, start: int, end: int, resync: Job | None) -> Counter[Job]:
        owed: Counter[Job] = Counter()
        for copy in _present_copies(group):
            for span in copy.stale.within(start, end):
                if copy.job and copy.may_heal(span[0]):
                    owed[copy.job] += self._state.layout.column_bytes(copy.column, *span)
        if resync:
            owed[resync] += sum(high - low for low, high in group.unsynced.within(start, end))
        return +owed

    def _resting(self, group: Group, start: int, end: int) -> int:
        """With distributed spares, the columns to leave unread because their members are the busiest."""
        layout = self._state.layout
        wanted, down = stale_columns(group, start), group.down(start)
        if not layout.spare_disklets or not wanted & down:
            return 0
        members = [copies[0].member for copies in group.columns]
        for column in positions_in(wanted):
            self._load[members[column]] += end - start
        resting = columns_to_rest(
            layout, layout.phase(start), wanted, down, lambda at: self._load[members[at]]
        )
        for column, member in enumerate(members):
            if not (resting | down) >> column & 1:
                self._load[member] += end - start
        return resting


def _present_copies(group: Group) -> list[Copy]:
    return [
        copy for column in sorted(group.irregular) for copy in group.columns[column] if copy.member.present
    ]
