"""Where each column should live, given the members that are there. These decisions do no I/O.

A column belongs at home, on the member that owns its slot. While that member is absent or retiring,
it goes to distributed spare space, or else a dedicated spare takes over the slot. Spare space comes
first because it is faster; a dedicated spare then takes the slot, and the columns are copied back.
"""

from collections.abc import Iterator

from raidemu.array import survey
from raidemu.array.jobs import give_job
from raidemu.array.parts import Copy, Group, MemberState
from raidemu.array.record import JobKind, Presence
from raidemu.array.state import ArrayState
from raidemu.layout.balance import match_spare_space
from raidemu.layout.geometry import Strings
from raidemu.layout.layout import Disklet

_MOST_FORMER_MEMBERS = 256

_Column = tuple[Group, int]


def assign(state: ArrayState, awaited: set[MemberState]) -> None:
    """Give every column that needs one a new first copy and a job, but for those on `awaited` members."""
    before = _arrangement(state)
    for member in state.present():
        if member.slot is not None and member.dependable and _is_better_owner(state, member, member.slot):
            state.slots[member.slot] = member
    homeless = _settle(state, awaited)
    seats = _seat(state, homeless)
    for slot in dict.fromkeys(_home(state, *column).slot for column in homeless if column not in seats):
        _take_over(state, slot)
    for (group, column), spare in _seat(state, _settle(state, awaited)).items():
        _promote(state, group, column, state.slots[spare.slot], spare.layer)
    for slot, owner in enumerate(state.slots):
        firsts = (group.columns[column][0] for group, column in columns_of(state, slot))
        if not owner.dependable and all(first.member.present and not first.job for first in firsts):
            _take_over(state, slot)
    _settle(state, awaited)
    _tidy(state)
    if _arrangement(state) != before:
        state.reshuffled()


def surplus(state: ArrayState) -> list[Copy]:
    """The copies that hold nothing which the first copy of their column lacks."""
    found = []
    for group in state.groups:
        for column in sorted(group.irregular):
            first, *others = group.columns[column]
            if others and first.member.present and not first.job:
                found += [copy for copy in others if not first.durably_stale() - copy.stale]
    return found


def release(state: ArrayState, copies: list[Copy]) -> None:
    for copy in copies:
        copy.group.columns[copy.column].remove(copy)
        copy.member.copies.remove(copy)
    _tidy(state)
    state.reshuffled()


def has_room_for(state: ArrayState, member: MemberState) -> bool:
    """Whether everything on a member could be moved off it now."""
    columns = [(copy.group, copy.column) for copy in member.copies]
    return bool(idle_spares(state)) or len(_seat(state, columns)) == len(columns)


def _arrangement(state: ArrayState) -> list[object]:
    firsts = [copies[0] for group in state.groups for copies in group.columns]
    return [*state.slots, *firsts, *(member.slot for member in state.members.values())]


def _home(state: ArrayState, group: Group, column: int) -> Disklet:
    return state.layout.homes[group.index][column]


def columns_of(state: ArrayState, slot: int) -> Iterator[_Column]:
    for group, homes in zip(state.groups, state.layout.homes, strict=True):
        yield from (
            (group, column)
            for column, home in enumerate(homes)
            if home.slot == slot and column != group.fading
        )


def _is_better_owner(state: ArrayState, member: MemberState, slot: int) -> bool:
    """A former owner that is back takes its slot again if it has less to catch up on."""

    def lacking(holder: MemberState) -> int:
        return sum(
            next(
                (copy.stale.total() for copy in group.columns[column] if copy.member is holder),
                group.end - group.start,
            )
            for group, column in columns_of(state, slot)
        )

    owner = state.slots[slot]
    return member is not owner and (not owner.dependable or lacking(member) < lacking(owner))


def _settle(state: ArrayState, awaited: set[MemberState]) -> list[_Column]:
    """Put the best existing place first in each column. Return the columns that have no good one."""
    homeless = []
    for group, homes in zip(state.groups, state.layout.homes, strict=True):
        for column, home in enumerate(homes):
            if column == group.fading:
                continue
            if state.slots[home.slot].dependable:
                _promote(state, group, column, state.slots[home.slot], home.layer)
                continue
            present = [copy for copy in group.columns[column] if copy.member.present]
            good = [copy for copy in present if copy.member.dependable and copy.member in state.slots]
            if present:
                best = (good or present)[0]
                _promote(state, group, column, best.member, best.layer)
            if (
                not good
                and group.columns[column][0].member not in awaited
                and survey.can_rebuild(state, group, column)
            ):
                homeless.append((group, column))
    return sorted(homeless, key=lambda entry: -len(entry[0].irregular))


def _seat(state: ArrayState, columns: list[_Column]) -> dict[_Column, Disklet]:
    """Find spare space for as many of the columns as possible. A group gets no two disklets on one slot."""
    free = [
        spare
        for spare in state.layout.spare_disklets
        if state.slots[spare.slot].dependable
        and all(copy.layer != spare.layer for copy in state.slots[spare.slot].copies)
    ]

    def options(group: Group, column: int) -> list[int]:
        taken = {home.slot for home in state.layout.homes[group.index]}
        taken |= {copy.member.slot or 0 for copies in group.columns for copy in copies}
        usable = [at for at, spare in enumerate(free) if spare.slot not in taken]
        return sorted(
            usable, key=lambda at: _string_clashes(state, state.slots[free[at].slot], group, column)
        )

    seats: dict[_Column, Disklet] = {}
    for taker, at in sorted(match_spare_space([options(*column) for column in columns]).items()):
        group, _ = columns[taker]
        if all(other is not group or spare.slot != free[at].slot for (other, _), spare in seats.items()):
            seats[columns[taker]] = free[at]
    return seats


def _string_clashes(state: ArrayState, member: MemberState, group: Group, column: int) -> int:
    """How far putting a column on `member` would depart from the array's arrangement of strings."""
    peers = [copies[0].member.string for other, copies in enumerate(group.columns) if other != column]
    if state.spec.geometry.strings is Strings.PARALLEL:
        return int(member.string not in peers)
    return peers.count(member.string) if member.string is not None else 0


def idle_spares(state: ArrayState) -> list[MemberState]:
    return [member for member in state.members.values() if member.dependable and member.slot is None]


def _take_over(state: ArrayState, slot: int) -> None:
    columns = list(columns_of(state, slot))
    spare = min(
        idle_spares(state),
        key=lambda spare: sum(_string_clashes(state, spare, *column) for column in columns),
        default=None,
    )
    if spare:
        state.note(f"member {spare.id} takes over from member {state.slots[slot].id}")
        spare.slot, state.slots[slot] = slot, spare


def _promote(state: ArrayState, group: Group, column: int, member: MemberState, layer: int) -> None:
    copies = group.columns[column]
    former = copies[0]
    if former.member is member and former.layer == layer:
        return
    copy = next((copy for copy in copies if copy.member is member and copy.layer == layer), None)
    if copy is None:
        copy = state.add_copy(group, column, member, layer)
        copy.stale.add(group.start, group.end)
    copies.insert(0, copies.pop(copies.index(copy)))
    group.refresh()
    if copy.job or not copy.stale:
        return
    if former.job and former.job.kind in (JobKind.REBUILD, JobKind.HARDEN):
        # The spare itself gave out. The time goes on counting from the first failure.
        give_job(state, copy, former.job.kind, former.job.member)
    elif not former.member.present:
        give_job(state, copy, JobKind.REBUILD, former.member.id)
    elif former.member.retiring:
        give_job(state, copy, JobKind.REPLACE, former.member.id)
    else:
        give_job(state, copy, JobKind.COPY_BACK, member.id)


def _tidy(state: ArrayState) -> None:
    """Drop jobs that have no copies, and settle what becomes of members that hold none."""
    for group in state.groups:
        for column in group.irregular:
            for copy in group.columns[column][1:]:
                copy.job, copy.owed_bytes = None, 0
    live = {copy.job for member in state.members.values() for copy in member.copies}
    state.jobs = [job for job in state.jobs if job in live or job.kind is JobKind.RESYNC]

    for member in state.members.values():
        if member.copies:
            continue
        member.doubtful.clear()
        if member.present and member.retiring:
            state.depart(member, Presence.FAILED, f"it was retired ({member.reason})")
        if member.slot is not None and state.slots[member.slot] is not member:
            member.slot = None
    former = [member for member in state.members.values() if not member.present and member.slot is None]
    for member in former[:-_MOST_FORMER_MEMBERS]:
        del state.members[member.id]
