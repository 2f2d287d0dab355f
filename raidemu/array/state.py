"""The state of an array and its transitions. Nothing here does I/O or waits."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator

import trio

from raidemu.array.parts import Copy, Group, Job, MemberState
from raidemu.array.record import JobRecord, MdOrigin, Presence, Record, layout_of
from raidemu.array.regions import WriteTracker
from raidemu.array.routes import Routes
from raidemu.layout.forms import Form
from raidemu.ranges import Range, RangeSet

log = logging.getLogger("raidemu")

_MOST_MISSED_RANGES = 4096
_MOST_FINISHED_JOBS = 1000


class ArrayState:
    def __init__(self, record: Record) -> None:
        self.spec = spec = record.spec
        self.writes = WriteTracker(spec.region_bytes)
        self.take_form(record.form)
        self.policy = record.policy
        self.md: MdOrigin | None = None
        self.clean = record.clean
        self.doubt_accepted = record.doubt_accepted
        self.journal_epoch = record.journal_epoch
        self.max_rate, self.min_rate = record.max_rate, record.min_rate
        self.finished: deque[JobRecord] = deque(record.finished, _MOST_FINISHED_JOBS)
        self.jobs = [Job(job.kind, job.member, job.seconds, job.bytes) for job in record.jobs]
        self.members = {
            stored.id: MemberState(
                stored.id,
                stored.slot,
                stored.string,
                stored.presence,
                stored.reason,
                stored.min_events,
                stored.retiring,
                stored.left_behind,
                RangeSet(stored.doubtful),
            )
            for stored in record.members
        }
        self.slots = [self.members[owner] for owner in record.slots]
        self._restore_groups(record)

        self.events: deque[tuple[float, str]] = deque(maxlen=100)
        self.observer: Callable[[str], None] | None = None
        self.routes = Routes()
        self.version = 0
        """Advances when a member or a copy comes or goes."""
        self.changes = 0
        """Advances with every change that belongs in the labels."""
        self.urgent = 0
        """The labels must have reached this many `changes` before the next write."""
        self.promised = 0
        """The labels must have reached this many `changes` before the next flush returns."""
        self.announces_writes = False
        self._has_written = False
        self.changed = trio.Event()
        """Set, and replaced, when repair may have new work."""

    def take_form(self, form: Form) -> None:
        """The groups are new, and have no copies yet."""
        self.form = form
        self.layout = layout = layout_of(self.spec, form)
        self.writes.addresses, size = layout.addresses, layout.group_addresses
        self.groups = [
            Group(index, index * size, (index + 1) * size, [[] for _ in homes], fading=layout.fading)
            for index, homes in enumerate(layout.homes)
        ]

    def move_window(self, window: Range | None) -> None:
        """Only while the array is at rest."""
        group = self.groups[0]
        if window != group.window:
            group.window = window
            self.touch(urgent=True)
            self.revisit(group, *window or (0, 0))

    def _restore_groups(self, record: Record) -> None:
        stored = {(column.group, column.column): column.copies for column in record.columns}
        for group, homes in zip(self.groups, self.layout.homes, strict=True):
            for column, home in enumerate(homes):
                for kept in stored.get((group.index, column), ()):
                    copy = self.add_copy(group, column, self.members[kept.member], kept.layer)
                    copy.stale.update(kept.stale)
                    copy.job = None if kept.job is None else self.jobs[kept.job]
                    copy.owed_bytes = kept.owed_bytes
                if not group.columns[column]:
                    self.add_copy(group, column, self.slots[home.slot], home.layer)
            group.refresh()
        for group, start, end in self.by_group(record.unsynced):
            group.unsynced.add(start, end)

    def group_at(self, address: int) -> Group:
        return self.groups[address // self.layout.group_addresses]

    def by_group(self, ranges: Iterable[Range]) -> Iterator[tuple[Group, int, int]]:
        for start, end in ranges:
            for group in self.groups[self.group_at(start).index : self.group_at(end - 1).index + 1]:
                yield group, max(start, group.start), min(end, group.end)

    def present(self) -> list[MemberState]:
        return [member for member in self.members.values() if member.present]

    def readable(self, group: Group, address: int) -> int:
        """The positions that can be read and trusted at an address."""
        if not group.irregular and not group.unsynced:
            return self.layout.code.full_mask
        return self.trusted(self.layout.phase(address), group.down(address), address in group.unsynced)

    def trusted(self, phase: int, down_columns: int, unsynced: bool) -> int:
        code = self.layout.code
        readable = code.full_mask & ~self.layout.positions(phase, down_columns)
        if not unsynced:
            return readable
        # After a torn write any one copy of a mirror is a true version, but no other check unit is.
        return readable & -readable if code.is_replication else readable & code.data_mask

    def note(self, message: str, level: int = logging.INFO) -> None:
        self.events.append((time.time(), message))
        log.log(level, "%s", message)
        if self.observer:
            self.observer(message)

    def touch(self, *, urgent: bool = False) -> None:
        self.changes += 1
        if urgent:
            self.urgent = self.changes

    def promise(self) -> None:
        self.touch()
        self.promised = self.changes

    def wake(self) -> None:
        self.changed.set()
        self.changed = trio.Event()

    def reshuffled(self) -> None:
        """Call after changing members, slots or copies."""
        self.version += 1
        self.routes.clear()
        self.touch(urgent=True)
        for group in self.groups:
            group.refresh()
            group.visited.clear()
        self.wake()

    def begin_writing(self) -> None:
        if self.clean or not self._has_written:
            self.touch(urgent=self.clean)
            self.clean, self.announces_writes, self._has_written = False, True, True

    def add_copy(self, group: Group, column: int, member: MemberState, layer: int) -> Copy:
        copy = Copy(
            group, column, member, layer, self.spec.data_offset_bytes + layer * self.layout.disklet_bytes
        )
        group.columns[column].append(copy)
        member.copies.append(copy)
        return copy

    def depart(self, member: MemberState, presence: Presence, reason: str) -> None:
        """Take a member out of service. From here on its copies collect what it misses."""
        if member.present:
            member.doubtful = self.writes.unflushed() if member.copies else RangeSet()
            for copy in member.copies:
                while copy.healed:
                    copy.stale.update(copy.healed.pop())
            for access in member.accesses:
                access.cancel()
        member.presence, member.reason = presence, reason[:200]
        self.note(f"member {member.id} is {presence.value}: {reason}", logging.WARNING)
        self.reshuffled()

    def leave_behind(self, member: MemberState) -> None:
        if not member.left_behind:
            member.left_behind = self.announces_writes = True
            self.touch(urgent=True)

    def spoil(self, copy: Copy, start: int, end: int, *, urgent: bool = True) -> None:
        """Mark addresses of a copy as stale."""
        if copy.held:
            copy.held = [part for held in copy.held for part in held.outside(start, end)]
        if copy.stale.covers(start, end):
            return
        copy.stale.add(start, end)
        copy.group.irregular.add(copy.column)
        self.touch(urgent=urgent)
        if copy.member.present:
            self.revisit(copy.group, start, end)
        elif len(copy.stale) > 2 * _MOST_MISSED_RANGES:
            copy.stale.coarsen(_MOST_MISSED_RANGES)

    def spoil_member(self, member: MemberState, ranges: RangeSet) -> None:
        for copy in member.copies:
            for start, end in ranges.within(copy.group.start, copy.group.end):
                self.spoil(copy, start, end)

    def pass_over(self, copy: Copy, start: int, end: int) -> None:
        """A write goes by without reaching this copy.

        For an absent member, only the first miss has to be in the labels before the write. After a crash
        the bitmap or the journal gives the rest.
        """
        if not copy.member.present:
            self.leave_behind(copy.member)
        self.spoil(copy, start, end, urgent=copy.member.present)

    def freshen(self, copy: Copy, start: int, end: int) -> None:
        """The right contents have been written to these addresses of a copy."""
        copy.stale.remove(start, end)
        if not copy.healed:
            copy.healed.append(RangeSet())
        copy.healed[-1].add(start, end)
        self.touch()
        if not copy.stale:
            copy.group.refresh()

    def unsync(self, ranges: Iterable[Range]) -> None:
        for group, start, end in self.by_group(ranges):
            group.unsynced.add(start, end)
            self.doubt_accepted = False
            self.touch(urgent=True)
            self.revisit(group, start, end)

    def revisit(self, group: Group, start: int, end: int) -> None:
        group.visited.remove(start, end)
        self.wake()
