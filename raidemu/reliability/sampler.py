"""Running enough histories, on all cores.

Histories run in rounds of chunks, each with its own seed, and stop by counted work and not by the clock.
So a seed gives the same figures on any number of cores.
"""

import math
import os
import queue
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.special import betaincinv, stdtrit

from raidemu.reliability.answer import Interval
from raidemu.reliability.chain import Floats
from raidemu.reliability.histories import BINS, SEEN, SQUARE, WEIGHT, run_lifetimes, run_missions
from raidemu.reliability.question import Question
from raidemu.reliability.world import World, build_world, copy_of

_Value = TypeVar("_Value")

_CHUNKS = 32
_CHUNK_WORK = 2e6
"""Work counts events. A chunk takes under a second, so that Ctrl-C is heard."""
_LEAST_SEEN = 30
_LEAST_EVIDENCE_WORK = 1e6
"""A few histories can agree with each other and all miss the likeliest way to lose data."""


@dataclass(frozen=True)
class Curve:
    """The chance of a loss by the end of each step of time, and lastly within the second half."""

    horizon_hours: float
    histories: int
    value: Floats
    low: Floats
    high: Floats
    weighted: bool

    @property
    def final(self) -> float:
        return float(self.value[BINS - 1])

    def error(self, step: int = BINS - 1) -> float:
        """Half of the 95% interval, as a share of the value."""
        return (
            float((self.high[step] - self.low[step]) / 2 / self.value[step]) if self.value[step] else math.inf
        )


def _curve_from(sums: Floats, histories: int, horizon_hours: float, step: int) -> Curve:
    """By counting losses or by weighing them, whichever is sharper."""
    seen, missed = sums[SEEN], histories - sums[SEEN]
    # Clopper and Pearson's interval holds for any count, also for none.
    low = np.where(seen > 0, betaincinv(np.maximum(seen, 1), missed + 1, 0.025), 0)
    high = np.where(missed > 0, betaincinv(seen + 1, np.maximum(missed, 1), 0.975), 1)
    counted = Curve(horizon_hours, histories, seen / histories, low, high, weighted=False)
    mean = sums[WEIGHT] / histories
    half = stdtrit(histories - 1, 0.975) * np.sqrt(
        np.maximum(sums[SQUARE] / histories - mean**2, 0) / (histories - 1)
    )
    mean, low, high = np.clip([mean, mean - half, mean + half], 0, 1)
    weighed = Curve(horizon_hours, histories, mean, low, high, weighted=True)
    if (
        not mean[step]
        or mean[step] > 0.5
        or (seen[step] >= _LEAST_SEEN and counted.error(step) < weighed.error(step))
    ):
        return counted
    return weighed


class Sampler:
    def __init__(self, question: Question, progress: Callable[[str], None] = lambda _text: None) -> None:
        self._question, self._progress = question, progress
        self._fresh = build_world(question)
        self._seeds = np.random.default_rng(question.seed)
        self._cores = min(len(os.sched_getaffinity(0)), _CHUNKS)
        self._idle: queue.SimpleQueue[tuple[World, World]] = queue.SimpleQueue()
        for _ in range(self._cores):
            self._idle.put((copy_of(self._fresh), copy_of(self._fresh)))

    def _round(self, histories: int, run: Callable[[World, World, int, int], _Value]) -> list[_Value]:
        def chunk(seed: int, count: int) -> _Value:
            worlds = self._idle.get()
            try:
                return run(*worlds, seed, count)
            finally:
                self._idle.put(worlds)

        counts = [(histories + turn) // _CHUNKS for turn in range(_CHUNKS)]
        pool = ThreadPoolExecutor(self._cores)
        try:
            return list(pool.map(chunk, self._seeds.integers(1 << 32, size=_CHUNKS).tolist(), counts))
        finally:
            pool.shutdown(cancel_futures=True)

    def curve(
        self, horizon_hours: float, most_work: float, step: int = BINS - 1, exactly: int | None = None
    ) -> Curve:
        """Until the value at `step` is precise or the work is spent; or for exactly so many histories."""

        def run(world: World, fork: World, seed: int, count: int) -> tuple[Floats, int]:
            sums, lists = np.zeros((3, BINS + 1)), np.zeros((2, len(world.columns)), np.int64)
            own = np.zeros(BINS + 1)
            return sums, run_missions(
                self._fresh.raw, world, fork, seed, count, horizon_hours, sums, own, lists
            )

        sums, histories, work, more = np.zeros((3, BINS + 1)), 0, 0, min(_CHUNKS, exactly or _CHUNKS)
        while more > 0:
            for part, cost in self._round(more, run):
                sums += part
                work += cost
            histories += more
            curve = _curve_from(sums, histories, horizon_hours, step)
            known = f", \N{PLUS-MINUS SIGN}{curve.error(step):.0%}" if curve.value[step] else ""
            self._progress(f"simulating: {histories:,} histories{known}")
            more = min(histories, max(int(_CHUNKS * _CHUNK_WORK * histories / work), _CHUNKS))
            if exactly:
                more = min(more, exactly - histories)
            elif curve.error(step) <= self._question.precision and work >= _LEAST_EVIDENCE_WORK:
                break
            else:
                more = min(more, int((most_work - work) * histories / work))
        return curve

    def lifetimes(self, count: int, most_work: float = 2.0**62) -> Floats | None:
        """Times to a loss; None if a first few show that all would take more than `most_work`."""

        def run(world: World, _fork: World, seed: int, count: int) -> tuple[Floats, int]:
            lives = np.zeros(count)
            return lives, run_lifetimes(self._fresh.raw, world, seed, lives, limit)

        # The trial run is thrown away, since keeping it only when it was short would bias the mean.
        limit = int(min(3 * most_work / count, 2**62))
        if sum(work for _, work in self._round(_CHUNKS, run)) / _CHUNKS * count > most_work:
            return None
        limit, parts = 2**62, []
        for done in range(0, count, 8 * _CHUNKS):
            self._progress(f"simulating: {done:,} of {count:,} whole lifetimes")
            parts += [lives for lives, _ in self._round(min(count - done, 8 * _CHUNKS), run)]
        return np.concatenate(parts)


def mean_with_interval(values: Floats) -> tuple[float, Interval]:
    mean = float(values.mean())
    half = float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1)) / math.sqrt(len(values))
    return mean, (max(mean - half, 0), mean + half)
