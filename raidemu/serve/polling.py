"""Going from one request straight to the next.

pyfuse3 goes through trio's scheduler twice between requests, and then lets the processor sleep. Each costs
more than serving a small request. So a worker that has just answered looks for another itself. As with a
hypervisor's halt polling, it spins for it only while requests have in fact been coming that quickly.
"""

import contextlib
import os
import select
from collections.abc import Awaitable, Callable, Iterator
from time import perf_counter

import pyfuse3

_HOOK = "_wait_fuse_readable"
"""Private to pyfuse3. Without it, requests are only served more slowly."""
_TURN_SECONDS = 0.001
"""The longest that other tasks are kept waiting."""


class _Lookout:
    def __init__(
        self,
        descriptor: int,
        wait: Callable[[], Awaitable[bool]],
        is_idle: Callable[[], bool],
        spin_seconds: float,
    ) -> None:
        poller = select.poll()
        poller.register(descriptor, select.POLLIN)
        self._poll = poller.poll
        self._wait, self._is_idle = wait, is_idle
        # With one core, the client could not run meanwhile.
        self._spin_seconds = spin_seconds * (len(os.sched_getaffinity(0)) > 1)
        self._turn_ends = 0.0
        self._idle_since, self._last_gap = 0.0, 1.0

    async def wait(self) -> bool:
        """Until a request can be read. False once the session has ended."""
        poll, began = self._poll, perf_counter()
        if began < self._turn_ends and self._is_idle():
            deadline = began + self._spin_seconds if self._last_gap < 2 * self._spin_seconds else began
            while not poll(0):
                if perf_counter() >= deadline:
                    break
            else:
                return True
        self._idle_since = began
        while await self._wait():
            # Another worker may have taken the request, and reading would then block.
            if poll(0):
                self._last_gap, self._turn_ends = (
                    (now := perf_counter()) - self._idle_since,
                    now + _TURN_SECONDS,
                )
                return True
        return False


@contextlib.contextmanager
def looking_ahead(is_idle: Callable[[], bool], spin_seconds: float) -> Iterator[None]:
    """`is_idle` says whether no request is waiting for its members, whose answers would be held up."""
    names = vars(pyfuse3)
    descriptors = [
        int(name)
        for name in os.listdir("/proc/self/fd")
        if os.path.realpath(f"/proc/self/fd/{name}") == "/dev/fuse"
    ]
    if _HOOK not in names or len(descriptors) != 1:
        yield
        return
    original = names[_HOOK]
    names[_HOOK] = _Lookout(descriptors[0], original, is_idle, spin_seconds).wait
    try:
        yield
    finally:
        names[_HOOK] = original
