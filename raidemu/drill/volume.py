"""The volume as a workload sees it: measured, checked, and there again after a power cut."""

import contextlib
import random
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import trio

from raidemu.array import survey
from raidemu.array.engine import Engine
from raidemu.array.options import Options
from raidemu.array.record import layout_of
from raidemu.coding.field import Bytes
from raidemu.drill.checker import Checker
from raidemu.drill.meter import Meter
from raidemu.drill.result import Happening
from raidemu.drill.stand import Stand
from raidemu.errors import DataLostError, RefusedError
from raidemu.units import MIB

_Answer = TypeVar("_Answer")
_DRAIN_SECONDS = 0.001
"""After a power cut, how often to look whether the accesses under way have run out."""


class DrillVolume:
    read_only = False

    def __init__(
        self, stand: Stand, options: Options, checker: Checker | None, meter: Meter, seed: str
    ) -> None:
        self.size_bytes = layout_of(stand.spec).size_bytes
        self.sector_bytes = stand.spec.sector_bytes
        self.engine: Engine
        self.is_dead = False
        """The array did not come back from a power cut."""
        self.events: list[Happening] = []
        self.waiting_since: list[float] = []
        """For each request under way."""
        self._stand = stand
        self._options = replace(options, chance=random.Random(f"{seed} engine"), observer=self.note)
        self._checker = checker
        self._meter = meter
        self._power = trio.CancelScope()
        self._powered = trio.Event()
        self._requests = 0

    def note(self, message: str) -> None:
        self.events.append(Happening(self._meter.now(), message))

    async def keep_running(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Run the array, and start it again after each power cut."""
        first = True
        while True:
            try:
                engine = Engine(await self._stand.assembly(), self._options)
                self._meter.attach(engine.state)
                with trio.CancelScope() as self._power:
                    async with engine.running():
                        self.engine = engine
                        self._powered.set()
                        if first:
                            first = False
                            task_status.started()
                        while True:
                            self._meter.observe(engine.state)
                            await engine.repairs.next_round()
            except (RefusedError, DataLostError) as error:
                if first:
                    raise
                self.note(f"the array does not start again: {error}")
                self.is_dead = True
                self._powered.set()
                return
            while self._requests:
                await trio.sleep(_DRAIN_SECONDS)
            await self._stand.cut_power()
            if self._checker:
                self._checker.power_cut()

    async def powered(self) -> Engine:
        while not self._powered.is_set():
            await self._powered.wait()
        return self.engine

    async def cut_power(self) -> None:
        await self.powered()
        if not self.is_dead:
            self._powered = trio.Event()
            self._power.cancel()

    async def read(self, offset: int, length: int, due_seconds: float | None = None) -> Bytes:
        return await self._request(
            lambda engine: self._checked_read(engine, offset, length), length, due_seconds
        )

    async def write(self, offset: int, data: bytes | memoryview, due_seconds: float | None = None) -> None:
        async def write(engine: Engine) -> None:
            checker = self._checker
            with (
                checker.writing(offset, np.frombuffer(data, np.uint8))
                if checker
                else contextlib.nullcontext()
            ):
                await engine.write(offset, data)

        await self._request(write, len(data), due_seconds)

    async def flush(self) -> None:
        async def flush(engine: Engine) -> None:
            with self._checker.flushing() if self._checker else contextlib.nullcontext():
                await engine.flush()

        await self.retry_over_cuts(flush)

    async def verify(self) -> int:
        """Read everything, and return how many bytes could be read."""
        engine = await self.powered()
        if self.is_dead:
            return 0
        layout = engine.state.layout
        # Halving a range would take too long where a failed array has lost every other unit.
        grains = [4 * MIB, layout.unit_bytes * layout.interleave]
        grains += [] if survey.has_failed(engine.state) else [self.sector_bytes * layout.interleave]

        async def readable(start: int, end: int, sizes: Iterable[int]) -> int:
            size, *finer = sizes
            total = 0
            for offset in range(start - start % size, end, size):
                low, high = max(offset, start), min(offset + size, end)
                try:
                    total += len(await self._checked_read(engine, low, high - low))
                except DataLostError:
                    total += await readable(low, high, finer) if finer else 0
            await trio.lowlevel.checkpoint()
            return total

        return await readable(0, self.size_bytes, grains)

    async def _checked_read(self, engine: Engine, offset: int, length: int) -> Bytes:
        if self._checker is None:
            return await engine.read(offset, length)
        with self._checker.reading(offset, length) as replaced:
            data = await engine.read(offset, length)
            self._checker.check(offset, data, replaced)
        return data

    async def _request(
        self, action: Callable[[Engine], Awaitable[_Answer]], size_bytes: int, due_seconds: float | None
    ) -> _Answer:
        started = self._meter.now() if due_seconds is None else due_seconds
        self.waiting_since.append(started)
        try:
            answer = await self.retry_over_cuts(action)
        except DataLostError:
            self._meter.record(started, None)
            raise
        finally:
            self.waiting_since.remove(started)
        self._meter.record(started, size_bytes)
        return answer

    async def retry_over_cuts(self, action: Callable[[Engine], Awaitable[_Answer]]) -> _Answer:
        """A request that a power cut catches is sent again, as a host would send it."""
        while True:
            engine = await self.powered()
            if self.is_dead:
                raise DataLostError("the array did not start again")
            self._requests += 1
            try:
                return await action(engine)
            except DataLostError:
                if self._powered.is_set():
                    raise
            finally:
                self._requests -= 1
