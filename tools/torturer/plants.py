"""Bugs to plant in the engine, to show that the torture runs would notice them."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from unittest import mock

from raidemu.array.controller import Controller
from raidemu.array.locks import StripeLocks
from raidemu.array.parts import Copy, MemberState
from raidemu.array.state import ArrayState
from raidemu.ranges import RangeSet


def _skipped_flush() -> AbstractContextManager[object]:
    """A flush never reaches member 1."""
    flush = Controller._flush

    async def flush_all_but_one(controller: Controller, member: MemberState) -> None:
        if member.id != 1:
            await flush(controller, member)

    return mock.patch.object(Controller, "_flush", flush_all_but_one)


def _skipped_lock() -> AbstractContextManager[object]:
    """Writers to one stripe do not exclude each other."""
    return mock.patch.object(StripeLocks, "exclusive", StripeLocks.shared)


def _trusted_stale_member() -> AbstractContextManager[object]:
    """Nothing notes the writes that an absent member misses."""
    pass_over = ArrayState.pass_over

    def forget(state: ArrayState, copy: Copy, start: int, end: int) -> None:
        if copy.member.present:
            pass_over(state, copy, start, end)

    return mock.patch.object(ArrayState, "pass_over", forget)


def _unrecorded_window() -> AbstractContextManager[object]:
    """The labels do not say where a mirror is being overwritten with the XOR."""
    durably_stale = Copy.durably_stale

    def without_window(copy: Copy) -> RangeSet:
        with mock.patch.object(copy.group, "window", None):
            return durably_stale(copy)

    return mock.patch.object(Copy, "durably_stale", without_window)


PLANTS: dict[str, Callable[[], AbstractContextManager[object]]] = {
    "skipped-flush": _skipped_flush,
    "skipped-lock": _skipped_lock,
    "trusted-stale-member": _trusted_stale_member,
    "unrecorded-window": _unrecorded_window,
}
