"""The two clocks. On the virtual one, time jumps whenever every task waits, and a seed fixes their order."""

import ctypes
import heapq
import itertools
import math
import os
import struct
import threading
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio
from trio._core import _run
from trio.lowlevel import Abort, Task, current_clock, current_task, reschedule, wait_task_rescheduled

_Result = TypeVar("_Result")
_LIBC = ctypes.CDLL(None)
_ONE_AT_A_TIME = threading.Lock()
"""Threads share trio's generator, so two runs at once would not replay."""


class _VirtualClock(trio.abc.Clock):
    """It keeps sleepers of its own, who cost a fraction of what a cancel scope with a deadline does."""

    def __init__(self) -> None:
        self.now = 0.0
        self.sleepers: list[tuple[float, int, list[Task]]] = []
        """A heap. The list holds the task, unless it was cancelled."""
        self.turns = itertools.count()

    def start_clock(self) -> None:
        """It starts at 0."""

    def current_time(self) -> float:
        return self.now

    def deadline_to_sleep_time(self, deadline: float) -> float:
        """trio asks this only when no task can run, so this is the moment to jump."""
        sleepers = self.sleepers
        if sleepers and sleepers[0][0] < deadline:
            deadline = sleepers[0][0]
        if deadline == math.inf:
            return deadline
        if deadline > self.now:
            self.now = deadline
        while sleepers and sleepers[0][0] <= deadline:
            for task in heapq.heappop(sleepers)[2]:
                reschedule(task)
        return 0


async def sleep_precisely(deadline: float) -> None:
    """On the real clock trio wakes to the next whole millisecond, which is longer than a flash access."""
    clock = current_clock()
    if (seconds := deadline - clock.current_time()) <= 0:
        return
    if type(clock) is _VirtualClock:

        def abort(_raise_cancel: object) -> Abort:
            sleeper.clear()
            return Abort.SUCCEEDED

        heapq.heappush(clock.sleepers, (deadline, next(clock.turns), sleeper := [current_task()]))
        await wait_task_rescheduled(abort)
    elif (timer := _LIBC.timerfd_create(time.CLOCK_MONOTONIC, os.O_CLOEXEC)) < 0:
        await trio.sleep_until(deadline)
    else:
        try:
            _LIBC.timerfd_settime(
                timer, 0, struct.pack("llll", 0, 0, *divmod(math.ceil(seconds * 1e9), 10**9)), None
            )
            await trio.lowlevel.wait_readable(timer)
        finally:
            trio.lowlevel.notify_closing(timer)
            os.close(timer)


def run_virtual(main: Callable[[], Awaitable[_Result]], seed: int | str) -> _Result:
    # trio shuffles its run queue. These two names are the hooks that it keeps for Hypothesis.
    hooks = vars(_run)
    with _ONE_AT_A_TIME:
        before, hooks["_ALLOW_DETERMINISTIC_SCHEDULING"] = hooks["_ALLOW_DETERMINISTIC_SCHEDULING"], True
        hooks["_r"].seed(seed)
        try:
            return trio.run(main, clock=_VirtualClock())
        finally:
            hooks["_ALLOW_DETERMINISTIC_SCHEDULING"] = before
