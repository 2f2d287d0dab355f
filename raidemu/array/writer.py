"""The write path."""

from collections.abc import Hashable, Sequence
from typing import cast

import numpy as np
import trio

from raidemu.array import survey
from raidemu.array.batch import Batch, segments_of
from raidemu.array.healer import Healer
from raidemu.array.intent import Intent
from raidemu.array.locks import StripeLocks
from raidemu.array.parts import Copy, Extent, Group
from raidemu.array.reader import Reader
from raidemu.array.recorder import Recorder
from raidemu.array.routes import Route
from raidemu.array.state import ArrayState
from raidemu.array.transfers import Transfers
from raidemu.coding.codes import mask_of, positions_in
from raidemu.coding.field import Bytes
from raidemu.errors import DataLostError
from raidemu.layout.layout import Piece

_Irregular = tuple[Route, int, int]
"""A span whose route passes copies over or revives them."""


def _plan_write(
    state: ArrayState, group: Group, start: int, end: int, request: Hashable
) -> tuple[Route, bool]:
    """Raises DataLostError, with nothing changed, if the write must not be done."""
    positions, planner = cast("tuple[int, ...]", request), state.layout.planner
    route, written, readable = (
        Route(state.layout, group, start, positions),
        mask_of(positions),
        state.readable(group, start),
    )
    checks = planner.checks_over(written)
    touched = positions_in(written | checks)
    # Stale copies are left to the rebuild, except where data is lost: then this write is what heals it.
    damaged = planner.lost_data(readable) != 0

    def takes(copy: Copy) -> bool:
        return copy.usable_at(start) or (damaged and copy.member.present and not copy.is_confined)

    writable = mask_of(one for one in touched if any(map(takes, route.copies(one)))) if damaged else readable
    recipe = planner.update(written, checks & writable, readable)
    route.follow(recipe)
    stored = written & writable | mask_of(recipe.targets)
    for position in touched:
        for copy in route.copies(position):
            if stored >> position & 1 and takes(copy):
                route.write(copy, position)
                route.revived += [copy] * (not copy.usable_at(start))
            else:
                route.passed_over.append(copy)

    if damaged:
        lost = planner.lost_data(readable & ~(written | checks) | stored)
        if lost & (written | ~planner.lost_data(readable)):
            raise DataLostError("too few of the stripe's members are left to store the data")
        if (
            lost
            and any(copy.offers(start, end) for copy in route.passed_over)
            and group.awaits_return(start, end)
            and survey.lost_in_span(state, group, start, end, survey.Cause.MEMBERS)
        ):
            raise DataLostError("the write would destroy data that a returning member can bring back")
    return route, not damaged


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

    async def write(self, offset: int, data: memoryview) -> None:
        state, layout = self._state, self._state.layout
        start, end = offset - offset % self._grain, offset + len(data)
        end += -end % self._grain
        pieces = layout.split(start, end)
        with self._locks.exclusive({piece[0] for piece in pieces}) as claim:
            if claim.ahead:
                await claim.wait()
            if layout is state.layout:
                if end - start != len(data):
                    data = await self._pad(offset, data, start, end)
                await self._write_locked(pieces, layout.to_stored_order(data))
                return
        # The array has changed its form meanwhile, so those were the wrong stripes.
        await self.write(offset, data)

    async def _write_locked(self, pieces: Sequence[Piece], data: memoryview) -> None:
        state, transfers, length = self._state, self._transfers, len(data)
        size, regions = state.spec.region_bytes, set()
        for _, _, start, end, _ in pieces:
            regions.add(start // size)
            if (
                group := state.groups[start // state.layout.group_addresses]
            ).unsynced and group.unsynced.overlaps(start, end):
                # New data deserves redundancy at once, so it does not wait for the resync to come by.
                await self._healer.resync(group, start, end, even_if_lost=True)
                state.promise()
        cache = transfers.cache
        batch, irregular = self._plan(pieces, length)
        state.writes.begin(regions)
        try:
            state.begin_writing()
            while True:
                arena, version = batch.new_arena(), state.version
                reads = cache.supply(batch.reads, arena.data) if cache else batch.reads
                if await transfers.read(reads, arena) and version == state.version:
                    break
                batch, irregular = self._plan(pieces, length)
            transfers.reserve(batch.writes)
            arena.data[:length] = data
            batch.compute(arena)
            # Once begun, a stripe must be finished, or its checks would not match its data.
            if irregular or self._recorder.is_behind or not self._intent.is_ready_for(batch.writes):
                with trio.CancelScope(shield=True):
                    await self._apply(batch, irregular, pieces, arena)
            elif (failed := await transfers.write(batch.writes, arena)) or self._recorder.is_behind:
                with trio.CancelScope(shield=True):
                    await self._confirm(pieces, failed)
            if cache and cache.wants(length) and version == state.version:
                cache.keep(batch.writes, arena.data)
        finally:
            state.writes.end(regions)

    def _plan(self, pieces: Sequence[Piece], length: int) -> tuple[Batch, list[_Irregular]]:
        batch, irregular = Batch(self._state, length), []
        for group, start, end, positions, at in segments_of(self._state, pieces):
            route = batch.add(_plan_write, group, start, end, positions, at)
            if route.passed_over or route.revived:
                irregular.append((route, start, end))
        return batch, irregular

    async def _pad(self, offset: int, data: memoryview, start: int, end: int) -> memoryview:
        """Fill out the sectors that the write covers only in part."""
        padded = np.empty(end - start, np.uint8)
        partial = {start} if offset > start else set()
        if offset + len(data) < end:
            partial.add(end - self._grain)
        for edge in sorted(partial):
            padded[edge - start :][: self._grain] = await self._reader.read_locked(edge, edge + self._grain)
        padded.data[offset - start :][: len(data)] = data
        return padded.data

    async def _apply(
        self, batch: Batch, irregular: list[_Irregular], pieces: Sequence[Piece], arena: Bytes
    ) -> None:
        state = self._state
        for route, start, end in irregular:
            for copy in route.passed_over:
                state.pass_over(copy, start, end)
        # Whatever this write leaves behind must be in the labels first, or a crash would have it trusted.
        await self._recorder.save_urgent()
        failed = await self._intent.write(batch.writes, arena, pieces)
        for route, start, end in irregular:
            for copy in (copy for copy in route.revived if copy.member.present):
                state.freshen(copy, start, end)
                # The stripes nearby may pass this column by, and have stayed stale only along with this one.
                reach = state.layout.placement.columns * state.layout.unit_bytes
                state.revisit(copy.group, start - reach, end + reach)
                state.promise()
        await self._confirm(pieces, failed)

    async def _confirm(self, pieces: Sequence[Piece], failed: list[Extent]) -> None:
        state = self._state
        await self._recorder.save_urgent()
        for group, start, _, positions, _ in segments_of(state, pieces) if failed else ():
            if mask_of(positions) & state.layout.planner.lost_data(state.readable(group, start)):
                raise DataLostError("too many members failed during the write")
