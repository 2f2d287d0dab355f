"""The interface between the engine and anything that stores bytes.

Offsets and lengths are multiples of the sector size. Trouble is an OSError, as the kernel would
report it: ENODATA for an unreadable sector, ENODEV for a member that has gone, EIO for the rest.
"""

import errno
from abc import ABC, abstractmethod
from collections.abc import Sequence

Buffers = Sequence[memoryview]

ATTEMPTS = 8
AT_ONCE = -1.0
"""A time before any on trio's clock."""


class BrokenMemberError(OSError):
    """The member's contents are beyond trust, so a retry is pointless."""

    def __init__(self, reason: str) -> None:
        super().__init__(errno.EIO, reason)


class Member(ABC):
    size_bytes: int
    sector_bytes: int
    is_steady = True
    """False once its contents may have been changed, or made to misbehave, behind the engine's back."""

    def read_now(self, offset: int, buffers: Buffers) -> float | None:
        """Read if that can be done without waiting, and say when it counts as done: AT_ONCE, or a later time.

        Never raises: on None, `read` does the work or reports why not.
        """
        return None

    def write_now(self, offset: int, buffers: Buffers) -> float | None:
        """The counterpart of `read_now`."""
        return None

    @abstractmethod
    async def read(self, offset: int, buffers: Buffers) -> None:
        """Fill every buffer. After a cancellation the buffers may still change, so discard them."""

    @abstractmethod
    async def write(self, offset: int, buffers: Buffers, *, durable: bool = False) -> None:
        """A `durable` write survives a power cut once it returns. Others need a flush."""

    @abstractmethod
    async def flush(self) -> None:
        """Success vouches for every write that has returned since the member was opened."""

    async def check(self) -> None:  # noqa: B027
        """Raise if the member is no longer there or whole. This does not touch the medium."""

    def guard(self, marker_offset: int) -> None:  # noqa: B027
        """Say where the end marker is, for members that can lose their contents without an error."""

    def reserve(self, offset: int, length: int) -> None:  # noqa: B027
        """Raise ENOSPC now if a write to this range would."""

    def close(self) -> None:  # noqa: B027
        """Release the member. This does not flush."""


class Layer(Member):
    """A member that wraps another. It passes on whatever a subclass does not change."""

    def __init__(self, inner: Member) -> None:
        self.inner = inner
        self.size_bytes = inner.size_bytes
        self.sector_bytes = inner.sector_bytes

    async def read(self, offset: int, buffers: Buffers) -> None:
        await self.inner.read(offset, buffers)

    async def write(self, offset: int, buffers: Buffers, *, durable: bool = False) -> None:
        await self.inner.write(offset, buffers, durable=durable)

    async def flush(self) -> None:
        await self.inner.flush()

    async def check(self) -> None:
        await self.inner.check()

    def guard(self, marker_offset: int) -> None:
        self.inner.guard(marker_offset)

    def reserve(self, offset: int, length: int) -> None:
        self.inner.reserve(offset, length)

    def close(self) -> None:
        self.inner.close()


def total_bytes(buffers: Buffers) -> int:
    return len(buffers[0]) if len(buffers) == 1 else sum(map(len, buffers))


def scatter(data: memoryview, buffers: Buffers) -> None:
    at = 0
    for buffer in buffers:
        buffer[:] = data[at : at + len(buffer)]
        at += len(buffer)


async def read_bytes(member: Member, offset: int, length: int) -> bytes:
    buffer = bytearray(length)
    await member.read(offset, [memoryview(buffer)])
    return bytes(buffer)


async def read_insistently(member: Member, offset: int, length: int) -> bytes:
    """For reading a member that is not in service, where no controller retries transient errors."""
    for _ in range(ATTEMPTS - 1):
        try:
            return await read_bytes(member, offset, length)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
    return await read_bytes(member, offset, length)
