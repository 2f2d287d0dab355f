"""A volatile write cache, which a power cut empties."""

import random
from collections import deque

from raidemu.members.member import Buffers, Layer, Member, read_bytes, total_bytes
from raidemu.ranges import RangeSet
from raidemu.units import MIB

_CACHE_BYTES = 16 * MIB


class VolatileCache(Layer):
    """Until a flush, each sector of the latest writes may hold any version that it has had since.

    Sectors fare independently, so a power cut drops, reorders and tears writes. A single sector is
    never torn, as on a real disk.
    """

    def __init__(self, inner: Member) -> None:
        super().__init__(inner)
        self._undo: deque[tuple[int, int, bytes | None]] = deque()
        """The range of each write with what it replaced, or with None if the write was durable."""
        self._cached_bytes = 0

    def read_now(self, offset: int, buffers: Buffers) -> float | None:
        return self.inner.read_now(offset, buffers)

    def write_now(self, offset: int, buffers: Buffers) -> float | None:
        if not self.inner.read_now(offset, [memoryview(old := bytearray(total_bytes(buffers)))]):
            return None
        self._note(offset, len(old), bytes(old))
        return self.inner.write_now(offset, buffers)

    async def write(self, offset: int, buffers: Buffers, *, durable: bool = False) -> None:
        length = total_bytes(buffers)
        self._note(offset, length, None if durable else await read_bytes(self.inner, offset, length))
        await self.inner.write(offset, buffers, durable=durable)

    def _note(self, offset: int, length: int, old: bytes | None) -> None:
        self._undo.append((offset, offset + length, old))
        self._cached_bytes += length
        while self._cached_bytes > _CACHE_BYTES and len(self._undo) > 1:
            start, end, _ = self._undo.popleft()
            self._cached_bytes -= end - start

    async def flush(self) -> None:
        self._undo.clear()
        self._cached_bytes = 0
        await self.inner.flush()

    async def cut_power(self, chance: random.Random) -> None:
        """Go back from the newest write, undoing each sector until one of its versions has landed."""
        survival, landed, sector = chance.choice((0.0, 0.5, 0.9)), RangeSet(), self.sector_bytes
        for start, end, old in reversed(self._undo.copy()):
            if old is None:
                landed.add(start, end)
                continue
            for low, high in RangeSet([(start, end)]) - landed.within(start, end):
                data = memoryview(bytearray(await read_bytes(self.inner, low, high - low)))
                for at in range(low, high, sector):
                    if chance.random() < survival:
                        landed.add(at, at + sector)
                    else:
                        data[at - low : at - low + sector] = old[at - start : at - start + sector]
                await self.inner.write(low, [data])
        await self.flush()
