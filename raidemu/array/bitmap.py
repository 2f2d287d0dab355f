"""The write-intent bitmap: before a write begins, its regions are marked on each member that it changes."""

import struct
import zlib
from collections import defaultdict, deque
from collections.abc import Sequence

import trio

from raidemu.array.controller import Controller
from raidemu.array.intent import Intent
from raidemu.array.parts import Extent, MemberState
from raidemu.array.record import MAX_REGIONS
from raidemu.array.recorder import Recorder
from raidemu.array.state import ArrayState
from raidemu.array.transfers import Transfers
from raidemu.coding.codes import mask_of, positions_in
from raidemu.coding.field import Bytes
from raidemu.layout.layout import Piece
from raidemu.members.label import BITMAP_OFFSET, PAGE_BYTES
from raidemu.members.member import Member, read_bytes

_MAGIC = b"rebitmap"
_BODY_BYTES = len(_MAGIC) + MAX_REGIONS // 8
_SWEEP_SECONDS = 5


def encode_bitmap(regions: set[int]) -> bytes:
    """It fits the smallest sector, so it is never torn."""
    body = _MAGIC + mask_of(regions).to_bytes(MAX_REGIONS // 8, "little")
    return (body + struct.pack("<I", zlib.crc32(body))).ljust(PAGE_BYTES, b"\0")


def _decode(page: bytes) -> set[int] | None:
    regions = set(positions_in(int.from_bytes(page[len(_MAGIC) : _BODY_BYTES], "little")))
    return regions if page[:512] == encode_bitmap(regions)[:512] else None


class _Bits:
    """One member's."""

    def __init__(self) -> None:
        self.wanted: set[int] = set()
        self.durable: set[int] = set()
        self.lock = trio.Lock()


class Bitmap(Intent):
    def __init__(
        self, state: ArrayState, controller: Controller, transfers: Transfers, recorder: Recorder
    ) -> None:
        super().__init__(state, controller, transfers, recorder)
        self._bits: defaultdict[MemberState, _Bits] = defaultdict(_Bits)
        self._moments: deque[int] = deque(maxlen=_SWEEP_SECONDS)

    def is_ready_for(self, extents: Sequence[Extent]) -> bool:
        size, bits = self._state.spec.region_bytes, self._bits
        for copy, address, _, _, _ in extents:  # noqa: SIM110 (a generator is slower)
            if address // size not in bits[copy.member].durable:
                return False
        return True

    async def write(self, extents: Sequence[Extent], arena: Bytes, pieces: Sequence[Piece]) -> list[Extent]:
        size, unmarked = self._state.spec.region_bytes, {}
        for copy, address, _, _, _ in extents:
            bits = self._bits[copy.member]
            if address // size not in bits.durable:
                bits.wanted.add(address // size)
                unmarked[copy.member] = bits
        if unmarked:
            await self._controller.each(unmarked, self._store_changes)
            # A member that failed to take its mark must be known as absent before the others go ahead.
            await self._recorder.save_urgent()
        return await self._transfers.write(extents, arena)

    async def assess(self, vanished: Sequence[MemberState], *, can_replay: bool) -> None:
        state, controller = self._state, self._controller
        found: list[set[int]] = []

        async def load(device: Member) -> None:
            if (regions := _decode(await read_bytes(device, BITMAP_OFFSET, PAGE_BYTES))) is not None:
                found.append(regions)

        holders = [member for member in state.present() if member.copies]
        await controller.each(holders, lambda member: controller.send(member, load, reading=True))
        if len(found) < len(holders) or self.notes_may_be_gone(vanished):
            await super().assess(vanished, can_replay=can_replay)
        else:
            self._suspect(state.writes.to_ranges(set().union(*found)))

    async def recover(self) -> None:
        await self._controller.each(self._state.present(), self.admit)

    async def forget(self) -> None:
        marked = [member for member, bits in self._bits.items() if bits.wanted]
        for member in marked:
            self._bits[member].wanted.clear()
            self._bits[member].durable.clear()
        await self._controller.each(marked, self.admit)

    async def tidy(self, *, idle: bool) -> None:
        """Clear the bits of regions that have had no write for a few seconds."""
        writes = self._state.writes
        self._moments.append(writes.now)
        if not idle and len(self._moments) < _SWEEP_SECONDS:
            return
        moment = writes.now if idle else self._moments[0]
        self._moments.clear()
        marked = set().union(*(bits.wanted for bits in self._bits.values()))
        if not any(writes.is_idle_since(region, moment) for region in marked):
            return
        # A bit may go once the region's writes are durable and the labels know who missed them.
        if writes.has_unflushed:
            await self._controller.flush_all()
        await self._recorder.save()
        changed = []
        for member, bits in self._bits.items():
            if quiet := {region for region in bits.wanted if writes.is_idle_since(region, moment)}:
                bits.wanted -= quiet
                bits.durable -= quiet
                changed.append(member)
        await self._controller.each(changed, self.admit)

    async def admit(self, member: MemberState) -> None:
        async with self._bits[member].lock:
            await self._store(member)

    async def _store_changes(self, member: MemberState) -> None:
        bits = self._bits[member]
        async with bits.lock:
            # Whoever held the lock has probably written these bits along with its own.
            if bits.wanted != bits.durable:
                await self._store(member)

    async def _store(self, member: MemberState) -> None:
        bits = self._bits[member]
        regions = bits.wanted.copy()
        with trio.CancelScope(shield=True):
            if await self._controller.write_metadata(member, BITMAP_OFFSET, encode_bitmap(regions)):
                bits.durable = regions & bits.wanted
