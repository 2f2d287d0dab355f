"""Changing an open array's form. New columns start out stale, so the ordinary repair fills them."""

import contextlib
from collections.abc import AsyncIterator, Hashable, Sequence

import trio

from raidemu.array import spares, survey
from raidemu.array.controller import Controller
from raidemu.array.intent import Intent
from raidemu.array.jobs import give_job
from raidemu.array.locks import StripeLocks
from raidemu.array.parts import Copy, MemberState
from raidemu.array.record import JobKind, Policy, layout_of
from raidemu.array.recorder import Recorder
from raidemu.array.state import ArrayState
from raidemu.errors import RefusedError
from raidemu.layout.forms import Form, Reorganised, carry_over, changed_columns, new_slots, parse_target
from raidemu.layout.layout import Layout
from raidemu.ranges import RangeSet


class Reshaper:
    def __init__(
        self,
        state: ArrayState,
        controller: Controller,
        locks: StripeLocks,
        recorder: Recorder,
        intent: Intent,
    ) -> None:
        self._state = state
        self._controller = controller
        self._locks = locks
        self._recorder = recorder
        self._intent = intent

    @contextlib.asynccontextmanager
    async def at_rest(self) -> AsyncIterator[None]:
        """No write is under way, unflushed or noted anywhere. Changes reach the labels before the next."""
        async with self._locks.everything():
            with trio.CancelScope(shield=True):
                await self._controller.flush_all()
                await self._recorder.save()
                await self._intent.forget()
                yield
                await self._recorder.save()

    def members_needed(self, target: str) -> int:
        """Raises if the array cannot be taken to that layout now."""
        return new_slots(self._state.layout, layout_of(self._state.spec, self._checked(target)))

    async def harden(self, target: str, preferred: Sequence[MemberState] = ()) -> list[MemberState]:
        """Add checks on idle spares, or drop checks. Returns the members that are taken or freed.

        The caller keeps repair from giving the spares to anything else meanwhile.
        """
        state = self._state
        async with self.at_rest():
            form, needed, idle = self._checked(target), self.members_needed(target), spares.idle_spares(state)
            taken = sorted(idle, key=lambda member: member not in preferred)[:needed]
            if len(taken) < needed:
                raise RefusedError(
                    f"{target} takes {needed} more members, and there are {len(taken)} spares; add some"
                )
            holders = [member for member in state.slots if member.present]
            for copy in adopt(state, form, taken):
                give_job(state, copy, JobKind.HARDEN, copy.member.id)
            most = max(state.layout.code.tolerance, 1)
            state.policy = Policy(min(state.policy.rebuild_at, most), state.policy.reorganise)
            state.note(f"the layout is now {state.layout.spelled}")
            state.reshuffled()
        return taken or [member for member in holders if member.slot is None]

    def _checked(self, target: str) -> Form:
        state, now = self._state, self._state.layout
        if isinstance(state.form, Reorganised):
            raise RefusedError(
                "the mirrors are reorganised; `raidemu add` a replacement, and wait for them to be restored"
            )
        form = parse_target(target, layout_of(state.spec), state.form)
        layout = layout_of(state.spec, form)
        dropped = changed_columns(layout, now)
        if not dropped and survey.has_failed(state):
            raise RefusedError(
                f"{survey.absent_holders(state)}, so new checks cannot be computed; bring the members back"
            )
        if survey.unsynced(state) and layout.addresses != now.addresses:
            raise RefusedError("a resync is due after a crash; `raidemu wait` for it first")
        for index, column in dropped:
            group = state.groups[index]
            gaps = [
                other
                for other in sorted(group.irregular)
                if (index, other) not in dropped and not _is_complete(group.columns[other])
            ]
            if gaps and any(copy.offers(group.start, group.end) for copy in group.columns[column]):
                member = group.columns[gaps[0]][0].member
                condition = "not up to date" if member.present else member.presence.value
                raise RefusedError(
                    f"member {member.id} is {condition}, so the array depends on the checks that "
                    f"{layout.spelled} would drop; rebuild it first"
                )
        return form


def _is_complete(copies: Sequence[Copy]) -> bool:
    return any(copy.member.present and not copy.durably_stale() for copy in copies)


def adopt(state: ArrayState, form: Form, newcomers: Sequence[MemberState] = ()) -> list[Copy]:
    """The change of state, for an array at rest. Returns the copies of the new columns."""
    old, former_groups, unsynced = state.layout, state.groups, survey.unsynced(state)
    state.take_form(form)
    new = state.layout
    assert not unsynced or new.addresses == old.addresses
    _renumber_slots(state, old, newcomers)
    doubts = {member: member.doubtful for member in state.members.values()}
    for member in state.members.values():
        member.copies, member.doubtful = [], RangeSet()

    known: dict[Hashable, list[Copy]] = {
        key: copies
        for keys, group in zip(old.column_keys, former_groups, strict=True)
        for key, copies in zip(keys, group.columns, strict=True)
    }
    fresh = []
    for group, keys, homes in zip(state.groups, new.column_keys, new.homes, strict=True):
        for column, (key, home) in enumerate(zip(keys, homes, strict=True)):
            if key not in known:
                fresh.append(state.add_copy(group, column, state.slots[home.slot], home.layer))
                fresh[-1].stale.add(group.start, group.end)
            for former in known.get(key, ()):
                copy = state.add_copy(group, column, former.member, former.layer)
                ends = (old, former.group.index, former.column), (new, group.index, column)
                copy.stale.update(carry_over(former.durably_stale(), *ends))
                copy.member.doubtful.update(
                    carry_over(doubts[copy.member].within(former.group.start, former.group.end), *ends)
                )
                copy.held = [
                    held._replace(address=address)
                    for held in former.held
                    for address, _ in carry_over([(held.address, held.address + 1)], *ends)
                ]
                if column != new.fading:
                    copy.job, copy.owed_bytes = former.job, former.owed_bytes
    for group, start, end in state.by_group(unsynced):
        group.unsynced.add(start, end)
    state.reshuffled()
    return fresh


def _renumber_slots(state: ArrayState, old: Layout, newcomers: Sequence[MemberState]) -> None:
    """A member whose slot is gone becomes a spare."""
    keys, waiting = state.layout.slot_keys, iter(newcomers)
    numbers, owners = (
        {key: slot for slot, key in enumerate(keys)},
        dict(zip(old.slot_keys, state.slots, strict=True)),
    )
    for member in state.members.values():
        if member.slot is not None:
            member.slot = numbers.get(old.slot_keys[member.slot])
    state.slots = [owners.get(key) or next(waiting) for key in keys]
    for slot, owner in enumerate(state.slots):
        owner.slot = slot
