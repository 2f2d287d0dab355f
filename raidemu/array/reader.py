"""The read path."""

from collections.abc import Hashable, Sequence
from typing import cast

import numpy as np

from raidemu.array.batch import Batch, segments_of
from raidemu.array.locks import StripeLocks
from raidemu.array.parts import Extent, Group
from raidemu.array.routes import Route
from raidemu.array.state import ArrayState
from raidemu.array.transfers import Transfers
from raidemu.coding.codes import mask_of, positions_in
from raidemu.coding.field import Bytes
from raidemu.errors import DataLostError
from raidemu.layout.layout import Piece


class Reader:
    """Ranges are aligned to sectors of the members."""

    def __init__(self, state: ArrayState, transfers: Transfers, locks: StripeLocks) -> None:
        self._state = state
        self._transfers = transfers
        self._locks = locks

    async def read(self, offset: int, end: int) -> Bytes:
        state, layout = self._state, self._state.layout
        pieces, version = layout.split(offset, end), state.version
        # Units that are read as they lie need no lock, since a write changes no bytes but its own.
        # The version shows that their space was not given to something else in the meantime.
        # A sector that is spread over several members does need one, or it could be read half written.
        if layout.interleave == 1 and (extents := _as_they_lie(state, pieces)):
            arena, moment, changes = np.empty(end - offset, np.uint8), state.writes.now, state.changes
            if await self._transfers.read(extents, arena) and version == state.version:
                cache = self._transfers.cache
                if cache and cache.wants(end - offset) and changes == state.changes:
                    size, is_idle = state.spec.region_bytes, state.writes.is_idle_since
                    cache.keep([one for one in extents if is_idle(one[1] // size, moment)], arena.data)
                return arena
        with self._locks.shared({piece[0] for piece in pieces}) as claim:
            if claim.ahead:
                await claim.wait()
            if layout is state.layout:
                return await self._read_locked(pieces, end - offset)
        return await self.read(offset, end)

    async def read_locked(self, offset: int, end: int) -> Bytes:
        return await self._read_locked(self._state.layout.split(offset, end), end - offset)

    async def _read_locked(self, pieces: Sequence[Piece], length: int) -> Bytes:
        while True:
            batch = Batch(self._state, length)
            for segment in segments_of(self._state, pieces):
                batch.add(_plan_recovery, *segment)
            arena = batch.new_arena()
            if await self._transfers.read(batch.reads, arena):
                batch.compute(arena)
                return self._state.layout.to_volume_order(arena[:length])


def _as_they_lie(state: ArrayState, pieces: Sequence[Piece]) -> list[Extent] | None:
    """None if some piece is not there to be read."""
    layout, extents = state.layout, []
    for _, position, start, end, at in pieces:
        group = state.groups[start // layout.group_addresses]
        if layout.code.is_replication and not group.unsynced:
            position = _idlest_mirror(state, group, start)
        column, offset = layout.place(position, start)
        copy = group.columns[column][0]
        if column in group.irregular and (not copy.member.present or copy.stale.overlaps(start, end)):
            return None
        extents.append((copy, start, copy.base_offset + offset, at, end - start))
    return extents


def _idlest_mirror(state: ArrayState, group: Group, address: int) -> int:
    def queue_length(position: int) -> float:
        copy = group.columns[state.layout.place(position, address)[0]][0]
        return len(copy.member.accesses) + copy.member.booked if copy.usable_at(address) else float("inf")

    return min(range(state.layout.code.width), key=queue_length)


def _plan_recovery(
    state: ArrayState, group: Group, start: int, _end: int, request: Hashable
) -> tuple[Route, bool]:
    positions = cast("tuple[int, ...]", request)
    route, wanted, readable = (
        Route(state.layout, group, start, positions),
        mask_of(positions),
        state.readable(group, start),
    )
    recipe = state.layout.planner.recover(wanted, readable)
    if recipe is None:
        raise DataLostError("too few of the stripe's units are left to compute the data")
    for position in positions_in(wanted & readable):
        route.read(position, route.buffer_of[position])
    route.follow(recipe, already_read=wanted & readable)
    return route, True
