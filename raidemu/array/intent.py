"""How an array gets over a crash. This base class is `--consistency none`, which keeps no notes."""

from collections.abc import Sequence

from raidemu.array import survey
from raidemu.array.controller import Controller
from raidemu.array.parts import Extent, MemberState
from raidemu.array.recorder import Recorder
from raidemu.array.state import ArrayState
from raidemu.array.transfers import Transfers
from raidemu.coding.field import Bytes
from raidemu.layout.forms import Reorganised
from raidemu.layout.layout import Piece
from raidemu.ranges import RangeSet


class Intent:
    def __init__(
        self, state: ArrayState, controller: Controller, transfers: Transfers, recorder: Recorder
    ) -> None:
        self._state = state
        self._controller = controller
        self._transfers = transfers
        self._recorder = recorder
        self.is_unreplayed = False
        """Acknowledged writes may be only in the notes, which a read-only array does not apply."""

    def is_ready_for(self, extents: Sequence[Extent]) -> bool:
        """Whether `write` would have nothing to note, so that the extents may go straight to the members."""
        return True

    async def write(self, extents: Sequence[Extent], arena: Bytes, pieces: Sequence[Piece]) -> list[Extent]:
        return await self._transfers.write(extents, arena)

    async def assess(self, vanished: Sequence[MemberState], *, can_replay: bool) -> None:
        """After a crash: enter in the state what may be torn. This writes nothing.

        `vanished` are the members that were present at the crash and are not now.
        """
        self._suspect(RangeSet([(0, self._state.layout.addresses)]))

    async def recover(self) -> None:
        """Finish what `assess` found, once the labels hold its result, and start afresh."""

    async def settle(self) -> None:
        """With no write under way: let go of old writes, because space is about to change hands."""

    async def forget(self) -> None:
        """The same with all writes flushed and recorded, because addresses may change their meaning too."""
        await self.settle()

    async def tidy(self, *, idle: bool) -> None:
        """Called every second. An `idle` array has had no write in that time, and has been flushed."""

    async def admit(self, member: MemberState) -> None:
        """A member has come into service."""

    def notes_may_be_gone(self, vanished: Sequence[MemberState]) -> bool:
        """A write is noted on the members that it changes. To lose all of them is always to lose data."""
        state = self._state
        if not any(member.copies for member in vanished):
            return False
        noted = 0
        if isinstance(form := state.form, Reorganised) and (group := state.groups[0]).fading is not None:
            # The lender notes its partner's writes also within the window, where it counts as stale.
            lenders = (*group.columns[form.lender_slot], *group.columns[-1])
            noted = all(copy.member.present for copy in lenders) << form.partner_slot // 2
        losses = survey.losses(state, cause=survey.Cause.MEMBERS)
        return any(positions & ~noted for _, _, lost in losses for positions in lost.values())

    def _suspect(self, ranges: RangeSet) -> None:
        self._state.unsync(ranges)
        self._charge_the_absent(ranges)

    def _charge_the_absent(self, written: RangeSet) -> None:
        """The labels lag behind on what absent members have missed, by no more than these ranges."""
        for member in self._state.members.values():
            if member.left_behind:
                self._state.spoil_member(member, written)
