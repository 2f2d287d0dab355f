"""Members that live in this process's memory, for runs on the virtual clock."""

import contextlib
import mmap

from raidemu.members.member import AT_ONCE, Buffers, Member, total_bytes

_MAP_NORESERVE = 0x4000
_HUGE_FROM_BYTES = 32 << 20


def sparse_memory(size_bytes: int) -> memoryview:
    """Zeros, of which only the pages that are written take memory."""
    memory = mmap.mmap(-1, size_bytes, flags=mmap.MAP_PRIVATE | _MAP_NORESERVE)
    if size_bytes >= _HUGE_FROM_BYTES:
        # Faulting small pages in would take longer than the drill.
        with contextlib.suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
    return memoryview(memory)


class MemoryMember(Member):
    def __init__(self, size_bytes: int, sector_bytes: int = 512, *, hollow: range = range(0)) -> None:
        """Offsets in `hollow` keep nothing: writes there are discarded, and reads leave the buffers alone."""
        self.size_bytes = size_bytes
        self.sector_bytes = sector_bytes
        self._hollow = hollow
        self.contents = sparse_memory(size_bytes - len(hollow))

    def read_now(self, offset: int, buffers: Buffers) -> float:
        if (at := self._locate(offset, buffers)) is not None:
            for buffer in buffers:
                buffer[:] = self.contents[at : at + len(buffer)]
                at += len(buffer)
        return AT_ONCE

    def write_now(self, offset: int, buffers: Buffers) -> float:
        if (at := self._locate(offset, buffers)) is not None:
            for buffer in buffers:
                self.contents[at : at + len(buffer)] = buffer
                at += len(buffer)
        return AT_ONCE

    async def read(self, offset: int, buffers: Buffers) -> None:
        self.read_now(offset, buffers)

    async def write(self, offset: int, buffers: Buffers, *, durable: bool = False) -> None:
        self.write_now(offset, buffers)

    async def flush(self) -> None:
        """Nothing is held back."""

    def _locate(self, offset: int, buffers: Buffers) -> int | None:
        length = total_bytes(buffers)
        if (
            offset % self.sector_bytes
            or length % self.sector_bytes
            or not 0 <= offset <= self.size_bytes - length
        ):
            raise ValueError(f"{length} bytes at {offset} are unaligned or outside the member")
        if offset in self._hollow:
            return None
        return offset - len(self._hollow) * (offset >= self._hollow.stop)
