"""Looking out for the next request for a moment, instead of going to sleep at once.

Waking a sleeping processor takes longer than serving a small request. As with a hypervisor's halt polling,
this spins only while requests have in fact been coming that quickly, so a slow client costs nothing.
"""

import contextlib
import os
import select
from time import perf_counter

import trio


class BusyPoll(trio.abc.Instrument):
    def __init__(self, descriptor: int, seconds: float) -> None:
        self._seconds = seconds
        self._poll = select.poll()
        self._poll.register(descriptor, select.POLLIN)
        self._idle_since: float | None = None
        self._is_worth_it = False

    def before_io_wait(self, timeout: float) -> None:
        if timeout > 0:
            self._idle_since = now = perf_counter()
            deadline, poll = now + min(self._seconds, timeout), self._poll.poll
            while self._is_worth_it and not poll(0) and perf_counter() < deadline:
                pass

    def after_io_wait(self, timeout: float) -> None:
        if timeout > 0 and self._idle_since is not None:
            self._is_worth_it = perf_counter() - self._idle_since < self._seconds


def start_busy_poll(seconds: float) -> None:
    """It watches all that trio waits for. With one core, the client could not run meanwhile."""
    if not seconds or len(os.sched_getaffinity(0)) < 2:
        return
    for name in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            if os.readlink(f"/proc/self/fd/{name}") == "anon_inode:[eventpoll]":
                trio.lowlevel.add_instrument(BusyPoll(int(name), seconds))
                return
