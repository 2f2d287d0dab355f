"""The write path."""

from collections.abc import Sequence

import numpy as np
import trio

from raidemu.array import survey
from raidemu.array.batch import Batch, Segment, segments_of
from raidemu.array.healer import Healer
from raidemu.array.intent import Intent
from raidemu.array.locks import StripeLocks
from raidemu.array.parts import Copy
from raidemu.array.reader import Reader
from raidemu.array.recorder import Recorder
from raidemu.array.state import ArrayState
from raidemu.array.transfers import Extent, Transfers
from raidemu.coding.codes import mask_of, positions_in
from raidemu.coding.field import Bytes
from raidemu.errors import DataLostError
from raidemu.layout.layout import Piece
from raidemu.units import round_up


class _Plan:
    """What a write will do. Raises DataLostError, with nothing changed, if it must not be done."""

    __slots__ = ("_state", "batch", "passed_over", "revived")

    def __init__(self, state: ArrayState, pieces: Sequence[Piece], length: int) -> None:
        self._state = state
        self.batch = Batch(state, length)
        self.passed_over: list[tuple[Copy, int, int]] = []
        self.revived: list[Extent] = []
        for segment in segments_of(state, pieces):
            self._add(segment)

    def _add(self, segment: Segment) -> None:
        planner, batch = self._state.layout.planner, self.batch
        written, readable = segment.mask, self._state.readable(segment.group, segment.start)
        checks = planner.checks_over(written)
        touched = positions_in(written | checks)
        # Stale copies are left to the rebuild, except where data is lost: then this write is what heals it.
        damaged = planner.lost_data(readable) != 0

        def takes(copy: Copy) -> bool:
            return copy.member.present and (not copy.is_confined or copy.usable_at(segment.start))

        writable = readable
        if damaged:
            writable = mask_of(
                position
                for position in touched
                if any(takes(copy) for copy in batch.copies(segment, position)[0])
            )
        recipe = planner.update(written, checks & writable, readable)
        batch.follow(segment, recipe)

        stored, spoils = written & writable | mask_of(recipe.targets), False
        for position in touched:
            copies, offset = batch.copies(segment, position)
            for copy in copies:
                if stored >> position & 1 and copy.usable_at(segment.start):
                    batch.write(segment, copy, offset, segment.at[position])
                elif stored >> position & 1 and damaged and takes(copy):
                    self.revived.append(batch.write(segment, copy, offset, segment.at[position]))
                else:
                    self.passed_over.append((copy, segment.start, segment.end))
                    spoils = spoils or copy.offers(segment.start, segment.end)
        if damaged:
            self._refuse_if_harmful(
                segment, written, readable, readable & ~(written | checks) | stored, spoils
            )

    def _refuse_if_harmful(
        self, segment: Segment, written: int, before: int, after: int, spoils: bool
    ) -> None:
        planner, (group, start, end, _) = self._state.layout.planner, segment
        lost = planner.lost_data(after)
        if lost & (written | ~planner.lost_data(before)):
            raise DataLostError("too few of the stripe's members are left to store the data")
        if (
            lost
            and spoils
            and group.awaits_return(start, end)
            and survey.lost_in_span(self._state, group, start, end, survey.Cause.MEMBERS)
        ):
            raise DataLostError("the write would destroy data that a returning member can bring back")


class Writer:
    def __init__(
        self,
        state: ArrayState,
        transfers: Transfers,
        locks: StripeLocks,
        reader: Reader,
        healer: Healer,
        recorder: Recorder,
        intent: Intent,
    ) -> None:
        self._state = state
        self._transfers = transfers
        self._locks = locks
        self._reader = reader
        self._healer = healer
        self._recorder = recorder
        self._intent = intent
        self._grain = state.spec.sector_bytes * state.layout.interleave

    async def write(self, offset: int, data: Bytes) -> None:
        while not await self._try(offset, data):
            pass

    async def _try(self, offset: int, data: Bytes) -> bool:
        """False if the array changed its form meanwhile, so that the wrong stripes are locked."""
        state, layout = self._state, self._state.layout
        start, end = offset - offset % self._grain, round_up(offset + len(data), self._grain)
        pieces = layout.split(start, end)
        async with self._locks.exclusive({piece.stripe for piece in pieces}):
            if layout is not state.layout:
                return False
            if end - start != len(data):
                data = await self._pad(offset, data, start, end)
            data = state.layout.to_stored_order(data)
            for piece in pieces:
                if state.group_at(piece.start).unsynced:
                    await self._resync(piece)
            plan, version = _Plan(state, pieces, len(data)), state.version

            regions = {piece.start // state.spec.region_bytes for piece in pieces}
            state.writes.begin(regions)
            try:
                state.begin_writing()
                while True:
                    arena = plan.batch.new_arena()
                    if await self._transfers.read(plan.batch.reads, arena) and version == state.version:
                        break
                    plan, version = _Plan(state, pieces, len(data)), state.version
                self._transfers.reserve(plan.batch.writes)
                arena[: len(data)] = data
                plan.batch.compute(arena)
                # Once begun, a stripe must be finished, or its checks would not match its data.
                with trio.CancelScope(shield=True):
                    await self._apply(plan, pieces, arena)
            finally:
                state.writes.end(regions)
        return True

    async def _pad(self, offset: int, data: Bytes, start: int, end: int) -> Bytes:
        """Fill out the sectors that the write covers only in part."""
        padded = np.empty(end - start, np.uint8)
        partial = {start} if offset > start else set()
        if offset + len(data) < end:
            partial.add(end - self._grain)
        for edge in sorted(partial):
            padded[edge - start :][: self._grain] = await self._reader.read_locked(edge, edge + self._grain)
        padded[offset - start :][: len(data)] = data
        return padded

    async def _resync(self, piece: Piece) -> None:
        """New data deserves redundancy at once, so it does not wait for the resync to come by."""
        state, group = self._state, self._state.group_at(piece.start)
        if group.unsynced.overlaps(piece.start, piece.end):
            await self._healer.resync(group, piece.start, piece.end, even_if_lost=True)
            state.promise()

    async def _apply(self, plan: _Plan, pieces: Sequence[Piece], arena: Bytes) -> None:
        state, writes = self._state, plan.batch.writes
        for copy, start, end in plan.passed_over:
            state.pass_over(copy, start, end)
        # Whatever this write leaves behind must be in the labels first, or a crash would have it trusted.
        await self._recorder.save_urgent()
        failed = await self._intent.write(writes, arena, pieces)
        for copy, address, _, _, length in plan.revived:
            if copy.member.present:
                state.freshen(copy, address, address + length)
                # The stripes nearby may pass this column by, and have stayed stale only along with this one.
                reach = state.layout.placement.columns * state.layout.unit_bytes
                state.revisit(copy.group, address - reach, address + length + reach)
                state.promise()
        await self._recorder.save_urgent()
        if failed:
            for segment in segments_of(state, pieces):
                if segment.mask & state.layout.planner.lost_data(
                    state.readable(segment.group, segment.start)
                ):
                    raise DataLostError("too many members failed during the write")
