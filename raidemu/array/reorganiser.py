"""Self-reorganising mirrors. With pairs A, A' and B, B', and A' gone for good, B' turns into A xor B.

B' is overwritten in place, so for a while two columns share its space: one *rising*, and one *fading*.
Each address is valid in at most one of them, and B stays protected by whichever that is.

A crash must never leave the labels naming the wrong one. So repair may heal the rising column only
within a *window*, which the labels hold as stale in both, though in memory each stays in use until it is
overwritten. The window moves only while the array is at rest, so no journal entry outlives its column.
"""

import msgspec

from raidemu.array import survey
from raidemu.array.jobs import give_job
from raidemu.array.parts import Copy, MemberState
from raidemu.array.record import JobKind
from raidemu.array.reshaper import Reshaper, adopt
from raidemu.array.spares import columns_of
from raidemu.array.state import ArrayState
from raidemu.layout.forms import Form, Reorganised, Stage
from raidemu.ranges import Range
from raidemu.units import MIB, round_up

_WINDOW_BYTES = 64 * MIB
_LEAST_WINDOWS = 4


class Reorganiser:
    def __init__(self, state: ArrayState, reshaper: Reshaper) -> None:
        self._state = state
        self._reshaper = reshaper

    async def advance(self, awaited: set[MemberState]) -> None:
        """Spares have had their turn. Members that are `awaited` may yet return."""
        state = self._state
        if not state.policy.reorganise and not isinstance(state.form, Reorganised):
            return
        if self._due_form(awaited) != state.form or self._due_window() != state.groups[0].window:
            async with self._reshaper.at_rest():
                if (form := self._due_form(awaited)) != state.form:
                    self._enter(form)
                state.move_window(self._due_window())

    def _column(self, slot: int) -> list[Copy]:
        """For the lender's slot, the column that is to stay."""
        group, column = next(columns_of(self._state, slot))
        return group.columns[column]

    def _is_whole(self, slot: int) -> bool:
        """Bad sectors aside."""
        first, *others = self._column(slot)
        return (first.member.present and not first.job) or any(
            one.member.present and not one.stale for one in others
        )

    def _has_sources(self, form: Reorganised) -> bool:
        return self._is_whole(form.partner_slot) and any(map(self._is_whole, form.broken_pair))

    def _due_form(self, awaited: set[MemberState]) -> Form:
        state, form = self._state, self._state.form

        def is_gone(slot: int) -> bool:
            return not (member := self._column(slot)[0].member).present and member not in awaited

        if form is None:
            broken = [slot for slot in range(4) if not self._is_whole(slot)]
            if len(broken) == 1 and is_gone(broken[0]) and not survey.unsynced(state):
                return Reorganised(broken[0], Stage.REORGANISING)
        if not isinstance(form, Reorganised) or not self._has_sources(form):
            return form
        mended = all(map(self._is_whole, form.broken_pair))
        if form.stage is Stage.RESTORING:
            if state.policy.reorganise and any(map(is_gone, form.broken_pair)):
                return msgspec.structs.replace(form, stage=Stage.REORGANISING)
            over = self._has_risen(form) or (mended and is_gone(form.lender_slot))
            return None if over and not survey.unsynced(state) else form
        if mended:
            return msgspec.structs.replace(form, stage=Stage.RESTORING)
        if form.stage is Stage.REORGANISING and self._has_risen(form):
            return msgspec.structs.replace(form, stage=Stage.REORGANISED)
        return form

    def _has_risen(self, form: Reorganised) -> bool:
        """Whether the fading column has nothing left to give."""
        group, rising = self._state.groups[0], self._column(form.lender_slot)[0]
        if not rising.member.present or self._first_to_heal(rising, (group.start, group.end)) is not None:
            return False
        return not any(rising.stale - fading.stale for fading in group.columns[group.fading or 0])

    def _first_to_heal(self, rising: Copy, span: Range) -> int | None:
        state, group = self._state, rising.group
        position = state.layout.placement.positions[0][rising.column]
        for start, _ in (part for stale in rising.stale.within(*span) for part in group.cut(*stale)):
            if not state.layout.planner.lost(state.readable(group, start)) >> position & 1:
                return start
        return None

    def _due_window(self) -> Range | None:
        """Without both sources, the lender holds something unique, which a window would put at risk."""
        form, group = self._state.form, self._state.groups[0]
        if not isinstance(form, Reorganised) or group.fading is None or not self._has_sources(form):
            return None
        rising, unit = self._column(form.lender_slot)[0], self._state.layout.unit_bytes
        if not rising.member.present or not rising.is_confined:
            return None
        if group.window and self._first_to_heal(rising, group.window) is not None:
            return group.window
        if (start := self._first_to_heal(rising, (group.start, group.end))) is None:
            return None
        start -= start % unit
        return start, min(start + round_up(min(_WINDOW_BYTES, group.end // _LEAST_WINDOWS), unit), group.end)

    def _enter(self, form: Form) -> None:
        state = self._state
        state.move_window(None)
        adopt(state, form)
        if not isinstance(form, Reorganised):
            state.note("the mirrors are back in their own layout")
        elif form.stage is not Stage.REORGANISED:
            rising, restoring = self._column(form.lender_slot)[0], form.stage is Stage.RESTORING
            give_job(state, rising, JobKind.RESTORE if restoring else JobKind.REORGANISE, rising.member.id)
            state.note(
                f"member {rising.member.id} becomes "
                f"{'a mirror again' if restoring else 'the XOR of both pairs'}"
            )
