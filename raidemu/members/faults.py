"""The fault layer. It only misbehaves; the engine has to notice for itself."""

import enum
import errno
import random
from dataclasses import dataclass

import trio

from raidemu.members.member import Buffers, Layer, Member, read_bytes, total_bytes
from raidemu.ranges import RangeSet
from raidemu.units import MIB


class FaultKind(enum.Enum):
    FAIL = "fail"
    BAD_SECTOR = "bad-sector"
    CORRUPT = "corrupt"
    FLAKY = "flaky"
    SLOW = "slow"
    HANG = "hang"
    DROP_WRITES = "drop-writes"
    DETACH = "detach"
    REATTACH = "reattach"
    CLEAR = "clear"


@dataclass(frozen=True)
class Fault:
    kind: FaultKind
    start: int = 0
    end: int = 0
    """For the kinds that affect a range: byte offsets from the start of the member."""
    probability: float = 0.0
    delay_seconds: float = 0.0


class FaultLayer(Layer):
    def __init__(self, inner: Member, chance: random.Random) -> None:
        super().__init__(inner)
        self._chance = chance
        self._lasting: dict[FaultKind, Fault] = {}
        self._bad = RangeSet()
        self._dropping = RangeSet()
        self._released = trio.Event()

    @property
    def active(self) -> list[FaultKind]:
        return [*self._lasting, *([FaultKind.BAD_SECTOR] if self._bad else [])]

    async def inject(self, fault: Fault) -> None:
        start = fault.start - fault.start % self.sector_bytes
        end = fault.end + -fault.end % self.sector_bytes
        self.is_steady = False
        match fault.kind:
            case FaultKind.BAD_SECTOR:
                self._bad.add(start, end)
            case FaultKind.CORRUPT:
                for offset in range(start, end, MIB):
                    await self._flip_bits(offset, min(MIB, end - offset), fault)
            case FaultKind.REATTACH:
                self.lift(FaultKind.DETACH)
            case FaultKind.CLEAR:
                self.lift(*FaultKind)
                self._bad.clear()
                self._dropping.clear()
            case _:
                self._lasting[fault.kind] = fault
                if fault.kind is FaultKind.DROP_WRITES:
                    self._dropping.add(start, end)

    def lift(self, *kinds: FaultKind) -> None:
        for kind in kinds:
            self._lasting.pop(kind, None)
        self._released.set()
        self._released = trio.Event()

    def read_now(self, offset: int, buffers: Buffers) -> float | None:
        return self.inner.read_now(offset, buffers) if self.is_steady or not self.active else None

    def write_now(self, offset: int, buffers: Buffers) -> float | None:
        return self.inner.write_now(offset, buffers) if self.is_steady or not self.active else None

    async def read(self, offset: int, buffers: Buffers) -> None:
        await self._before_transfer()
        if self._bad.overlaps(offset, offset + total_bytes(buffers)):
            raise OSError(errno.ENODATA, "unreadable sector")
        await self.inner.read(offset, buffers)

    async def write(self, offset: int, buffers: Buffers, *, durable: bool = False) -> None:
        await self._before_transfer()
        end = offset + total_bytes(buffers)
        data = memoryview(b"".join(buffers))
        for low, high in RangeSet([(offset, end)]) - self._dropping.within(offset, end):
            await self.inner.write(low, [data[low - offset : high - offset]], durable=durable)
            self._bad.remove(low, high)

    async def flush(self) -> None:
        await self._before_command()
        await self.inner.flush()

    async def check(self) -> None:
        await self._before_command()
        await self.inner.check()

    async def _before_command(self) -> None:
        while FaultKind.HANG in self._lasting:
            await self._released.wait()
        if FaultKind.DETACH in self._lasting:
            raise OSError(errno.ENODEV, "no such device")
        if FaultKind.FAIL in self._lasting:
            raise OSError(errno.EIO, "input/output error")

    async def _before_transfer(self) -> None:
        if slow := self._lasting.get(FaultKind.SLOW):
            await trio.sleep(slow.delay_seconds)
        await self._before_command()
        if (flaky := self._lasting.get(FaultKind.FLAKY)) and self._chance.random() < flaky.probability:
            raise OSError(errno.EIO, "input/output error")

    async def _flip_bits(self, offset: int, length: int, fault: Fault) -> None:
        """Flip a bit in each sector's part of the fault's range."""
        data = bytearray(await read_bytes(self.inner, offset, length))
        for sector in range(offset, offset + length, self.sector_bytes):
            byte = self._chance.randrange(
                max(sector, fault.start), min(sector + self.sector_bytes, fault.end)
            )
            data[byte - offset] ^= 1 << self._chance.randrange(8)
        await self.inner.write(offset, [memoryview(data)], durable=True)
