"""The things that the engine keeps track of: members, jobs, copies of disklets, and groups.

One idea carries rebuilds, catch-up, bad sectors and lost data: each copy of a disklet has a set of
*stale* addresses, where it must not be read. Repair is recomputing stale addresses. Data is lost where
it is stale or absent and cannot be recomputed. Neither is a flag; both follow from these sets.
"""

from collections import deque
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import trio

from raidemu.array.record import JobKind, Presence
from raidemu.members.member import Member
from raidemu.ranges import Range, RangeSet


@dataclass(slots=True)
class Counters:
    """Accesses since the array was opened. Labels, bitmap and journal count only as `metadata_writes`."""

    reads: int = 0
    writes: int = 0
    read_bytes: int = 0
    written_bytes: int = 0
    metadata_writes: int = 0
    flushes: int = 0
    errors: int = 0
    unreadable_bytes: int = 0


@dataclass(eq=False, slots=True)
class MemberState:
    id: int
    slot: int | None = None
    """The slot that it fills or filled. None for a spare."""
    string: int | None = None
    presence: Presence = Presence.PRESENT
    reason: str = ""
    min_events: int = 0
    """A label with a lower event count belongs to an old copy of this member."""
    retiring: bool = False
    left_behind: bool = False
    """While it is absent: writes or flushes have been acknowledged without it."""
    doubtful: RangeSet = field(default_factory=RangeSet)
    """While it is absent: where it may have taken unflushed writes with it."""

    path: str | None = None
    device: Member | None = None
    older_label: int = 0
    served: bool = False
    """Whether `device` has been in service since it was opened, so that its flush vouches for `doubtful`."""
    copies: list["Copy"] = field(default_factory=list)
    counters: Counters = field(default_factory=Counters)
    error_times: deque[float] = field(default_factory=lambda: deque(maxlen=1000))
    accesses: dict[trio.CancelScope, bool] = field(default_factory=dict)
    """Those under way, each with whether it waits for the medium and so may take longer."""
    booked: int = 0
    """Accesses that are done but for their modelled time."""
    silent_ticks: int = 0

    @property
    def present(self) -> bool:
        return self.presence is Presence.PRESENT

    @property
    def is_steady(self) -> bool:
        return self.device is not None and self.device.is_steady

    @property
    def dependable(self) -> bool:
        return self.presence is Presence.PRESENT and not self.retiring


@dataclass(eq=False, slots=True)
class Job:
    """The filling of some copies, which is paced, timed and reported as one."""

    kind: JobKind
    member: int | None
    seconds: float = 0.0
    bytes: int = 0
    """For a resync, the addresses to do. Other jobs keep what they owe with each copy."""
    running_since: float | None = None

    def elapsed(self, now: float) -> float:
        return self.seconds + (0 if self.running_since is None else now - self.running_since)

    def set_running(self, running: bool, now: float) -> None:
        self.seconds = self.elapsed(now)
        self.running_since = now if running else None


class HeldWrite(NamedTuple):
    address: int
    offset: int
    data: bytes

    def overlaps(self, start: int, end: int) -> bool:
        return start - len(self.data) < self.address < end

    def outside(self, start: int, end: int) -> list["HeldWrite"]:
        rest = RangeSet([(0, len(self.data))]) - [(start - self.address, end - self.address)]
        return [HeldWrite(self.address + low, self.offset + low, self.data[low:high]) for low, high in rest]


@dataclass(eq=False, slots=True)
class Copy:
    """A place where a column of a group is stored."""

    group: "Group"
    column: int
    member: MemberState
    layer: int
    base_offset: int
    stale: RangeSet = field(default_factory=RangeSet)
    job: Job | None = None
    owed_bytes: int = 0
    healed: list[RangeSet] = field(default_factory=list)
    """Healed but not yet flushed, so still stale as far as the labels go. Each flush starts a new set."""
    held: list[HeldWrite] = field(default_factory=list)
    """Writes that were under way when the member left, kept for its return."""

    def usable_at(self, address: int) -> bool:
        return self.member.presence is Presence.PRESENT and address not in self.stale

    def offers(self, start: int, end: int) -> bool:
        """Whether any of these addresses is right, or would be once the held writes are delivered."""
        return not self.stale.covers(start, end) or any(held.overlaps(start, end) for held in self.held)

    def durably_stale(self) -> RangeSet:
        stale = RangeSet(self.stale)
        for ranges in self.healed:
            stale.update(ranges)
        if self.group.window and self.is_confined:
            stale.add(*self.group.window)
        return stale

    @property
    def is_confined(self) -> bool:
        """Whether another column may be using its stale addresses; see `reorganiser`."""
        fading = self.group.fading
        return fading is not None and any(copy.member is self.member for copy in self.group.columns[fading])

    def may_heal(self, address: int) -> bool:
        group = self.group
        if not self.member.present or self.column == group.fading or self.column in group.queued:
            return False
        return not self.is_confined or (
            group.window is not None and group.window[0] <= address < group.window[1]
        )


Extent = tuple[Copy, int, int, int, int]
"""A part of one unit: its copy, address, offset on the member, place in the arena, and length."""


@dataclass(eq=False, slots=True)
class Group:
    index: int
    start: int
    end: int
    columns: list[list[Copy]] = field(default_factory=list)
    """The copies of each column. The first is the one to keep; the others last until it is complete."""
    unsynced: RangeSet = field(default_factory=RangeSet)
    """Where writes may have been torn, so that check units and second copies may disagree with the data."""
    visited: RangeSet = field(default_factory=RangeSet)
    """Where repair has done all it can since the last change."""
    irregular: set[int] = field(default_factory=set)
    """Includes every column that is not one complete copy on a present member."""
    queued: set[int] = field(default_factory=set)
    """New checks that wait their turn. They are filled one by one, since each protects once it is done."""
    fading: int | None = None
    window: Range | None = None

    def refresh(self) -> None:
        self.irregular = {
            column
            for column, copies in enumerate(self.columns)
            if len(copies) > 1 or copies[0].stale or not copies[0].member.present
        }
        firsts = (copies[0] for copies in self.columns)
        new = [
            copy.column
            for copy in firsts
            if copy.job and copy.job.kind is JobKind.HARDEN and copy.member.present
        ]
        self.queued = set(new[1:])

    def source(self, column: int, address: int) -> Copy | None:
        for copy in self.columns[column]:
            if copy.usable_at(address):
                return copy
        return None

    def trouble_at(self, address: int) -> tuple[object, ...]:
        """All that sets one address apart from another, as far as planning goes."""
        unusable = [
            copy for column in self.irregular for copy in self.columns[column] if not copy.usable_at(address)
        ]
        return (address in self.unsynced, *unusable)

    def down(self, address: int) -> int:
        """The mask of columns that cannot be read at an address."""
        return sum(1 << column for column in self.irregular if self.source(column, address) is None)

    def unfilled(self, address: int) -> int:
        """The columns of `down` that wait for a member or a job, rather than having a bad sector."""
        return sum(
            1 << column
            for column in self.irregular
            if self.source(column, address) is None
            and (
                self.columns[column][0].job
                or column == self.fading
                or not self.columns[column][0].member.present
            )
        )

    def awaits_return(self, start: int, end: int) -> bool:
        """Whether an absent member holds something here that no present one has."""
        return any(
            not copy.member.present and copy.offers(start, end)
            for column in self.irregular
            if self.source(column, start) is None
            for copy in self.columns[column]
        )

    def cut(self, start: int, end: int) -> list[Range]:
        """Cut addresses into spans, in each of which the same copies are usable throughout."""
        if not self.irregular and not self.unsynced:
            return [(start, end)]
        edges = {start, end, *self.unsynced.edges_between(start, end)}
        for column in self.irregular:
            for copy in self.columns[column]:
                if copy.member.present:
                    edges.update(copy.stale.edges_between(start, end))
        return list(pairwise(sorted(edges)))
