"""The read path."""

from collections.abc import Sequence

from raidemu.array.batch import Batch, segments_of
from raidemu.array.locks import StripeLocks
from raidemu.array.parts import Group
from raidemu.array.state import ArrayState
from raidemu.array.transfers import Extent, Transfers
from raidemu.coding.codes import positions_in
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
        if layout.interleave == 1 and (batch := _plan_direct(state, pieces, end - offset)) is not None:
            arena = batch.new_arena()
            if await self._transfers.read(batch.reads, arena) and version == state.version:
                return arena
        async with self._locks.shared({piece.stripe for piece in pieces}):
            if layout is state.layout:
                return await self.read_locked(offset, end)
        return await self.read(offset, end)

    async def read_locked(self, offset: int, end: int) -> Bytes:
        layout = self._state.layout
        pieces = layout.split(offset, end)
        while True:
            batch = _plan_recovery(self._state, pieces, end - offset)
            arena = batch.new_arena()
            if await self._transfers.read(batch.reads, arena):
                batch.compute(arena)
                return layout.to_volume_order(arena[: end - offset])


def _plan_direct(state: ArrayState, pieces: Sequence[Piece], length: int) -> Batch | None:
    """None if some piece is not there to be read as it lies."""
    layout = state.layout
    batch = Batch(state, length)
    for _, position, start, end, at in pieces:
        group = state.group_at(start)
        if layout.code.is_replication and not group.unsynced:
            position = _idlest_mirror(state, group, start)
        column, offset = layout.place(position, start)
        copy = group.columns[column][0]
        if column in group.irregular and (not copy.member.present or copy.stale.overlaps(start, end)):
            return None
        batch.reads.append(Extent(copy, start, copy.base_offset + offset, at, end - start))
    return batch


def _idlest_mirror(state: ArrayState, group: Group, address: int) -> int:
    def queue_length(position: int) -> float:
        copy = group.columns[state.layout.place(position, address)[0]][0]
        return len(copy.member.accesses) if copy.usable_at(address) else float("inf")

    return min(range(state.layout.code.width), key=queue_length)


def _plan_recovery(state: ArrayState, pieces: Sequence[Piece], length: int) -> Batch:
    batch = Batch(state, length)
    for segment in segments_of(state, pieces):
        wanted, readable = segment.mask, state.readable(segment.group, segment.start)
        recipe = state.layout.planner.recover(wanted, readable)
        if recipe is None:
            raise DataLostError("too few of the stripe's units are left to compute the data")
        for position in positions_in(wanted & readable):
            batch.read(segment, position, segment.at[position])
        batch.follow(segment, recipe, already_read=wanted & readable)
    return batch
