"""Commands to members, and what a controller does when they go wrong: retry, time out, give up."""

import enum
import errno
import functools
import logging
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

import trio

from raidemu.array.options import Options
from raidemu.array.parts import MemberState
from raidemu.array.record import Presence
from raidemu.array.state import ArrayState
from raidemu.clock import sleep_precisely
from raidemu.errors import NO_SPACE, DataLostError
from raidemu.members.member import ATTEMPTS, BrokenMemberError, Member
from raidemu.ranges import RangeSet
from raidemu.units import format_duration

_PATIENCE = 10
"""A flush or a durable write may wait for a whole cache to drain, so it gets this many timeouts."""
_GONE = (errno.ENODEV, errno.ENXIO, errno.ENOTCONN, errno.ESTALE)

_Item = TypeVar("_Item")
Command = Callable[[Member], Awaitable[object]]


class Outcome(enum.Enum):
    DONE = enum.auto()
    UNREADABLE = enum.auto()
    """A read failed, and the member is still in service."""
    ABSENT = enum.auto()


class Controller:
    def __init__(self, state: ArrayState, options: Options) -> None:
        self._state = state
        self._options = options
        self._stopped = False
        self.tick_seconds = min(options.timeout_seconds / 4, 0.5)

    async def send(
        self,
        member: MemberState,
        command: Command,
        *,
        reading: bool = False,
        patient: bool = False,
        attempts: int = ATTEMPTS,
        counted: bool = True,
        is_work: bool = True,
    ) -> Outcome:
        """Carry out a command. Any lasting error but that of a read takes the member out of service.

        A poll is not `is_work`: a member may answer one while its real accesses hang.
        """
        device, outcome = member.device, Outcome.ABSENT
        if self._stopped or not member.present or device is None:
            return outcome
        with trio.CancelScope() as access:
            member.accesses[access] = patient
            try:
                for attempt in range(attempts):
                    try:
                        await command(device)
                    except OSError as error:
                        if attempt == 0 and counted:
                            self._count_error(member)
                        if verdict := self._judge(member, error, reading, last=attempt == attempts - 1):
                            outcome = verdict
                            break
                    else:
                        outcome = Outcome.DONE
                        break
            finally:
                del member.accesses[access]
                if is_work:
                    member.silent_ticks = 0
        return Outcome.ABSENT if access.cancel_called else outcome

    async def write_metadata(self, member: MemberState, offset: int, data: bytes) -> bool:
        member.counters.metadata_writes += 1
        buffers = [memoryview(data)]
        outcome = await self.send(
            member, lambda device: device.write(offset, buffers, durable=True), patient=True
        )
        return outcome is Outcome.DONE

    async def flush_all(self) -> None:
        """What was healed counts as durable only once the units that it was computed from are too."""
        members, moment = self._state.present(), self._state.writes.now
        covered = [(copy, copy.healed.copy()) for member in members for copy in member.copies if copy.healed]
        for copy, _ in covered:
            copy.healed.append(RangeSet())
        await self.each(members, self._flush)
        self._state.writes.flushed_up_to(moment)
        for copy, flushed in covered:
            copy.healed = [ranges for ranges in copy.healed if ranges not in flushed]
            if not any(copy.healed):
                copy.healed.clear()

    async def flush_if_healed(self) -> None:
        if any(copy.healed for member in self._state.present() for copy in member.copies):
            await self.flush_all()

    async def each(self, items: Iterable[_Item], action: Callable[[_Item], Awaitable[object]]) -> None:
        """Run `action` on all items in parallel."""
        listed = list(items)
        if len(listed) == 1:
            await action(listed[0])
        elif listed:
            async with trio.open_nursery() as nursery:
                for item in listed:
                    nursery.start_soon(functools.partial(action, item))
        if self._stopped:
            raise DataLostError("the array has stopped")

    async def wait_until(self, time: float) -> None:
        """For the modelled end of accesses."""
        await sleep_precisely(time)
        if self._stopped:
            raise DataLostError("the array has stopped")

    async def watch(self) -> None:
        """Fail members that complete nothing for a timeout.

        Ticks are counted rather than time, so that a pause of this whole process fails nobody.
        """
        timeout = self._options.timeout_seconds
        try:
            while True:
                await trio.sleep(self.tick_seconds)
                for member in self._state.present():
                    member.silent_ticks = member.silent_ticks + 1 if member.accesses else 0
                    limit = timeout * (_PATIENCE if all(member.accesses.values()) else 1)
                    if member.silent_ticks * self.tick_seconds > limit:
                        self._state.depart(member, Presence.FAILED, f"no answer for {format_duration(limit)}")
        finally:
            # Writes are shielded from cancellation, so without this a hung member would hold the array open.
            self._stopped = True
            for member in self._state.members.values():
                for access in member.accesses:
                    access.cancel()

    async def _flush(self, member: MemberState) -> None:
        member.counters.flushes += 1
        # No retry: a cache that failed to drain may have dropped what it held.
        await self.send(member, lambda device: device.flush(), patient=True, attempts=1)

    def _judge(self, member: MemberState, error: OSError, reading: bool, *, last: bool) -> Outcome | None:
        """None means try again."""
        if not member.present:
            return Outcome.ABSENT
        reason = error.strerror or str(error)
        if error.errno in _GONE:
            self._state.depart(member, Presence.MISSING, reason)
        elif error.errno in NO_SPACE:
            self._state.depart(
                member, Presence.FAILED, "the host disk is full; free some space and add it again"
            )
        elif reading and not isinstance(error, BrokenMemberError):
            return Outcome.UNREADABLE if last or error.errno == errno.ENODATA else None
        elif last or isinstance(error, BrokenMemberError):
            self._state.depart(member, Presence.FAILED, reason)
        else:
            return None
        return Outcome.ABSENT

    def _count_error(self, member: MemberState) -> None:
        now = trio.current_time()
        member.counters.errors += 1
        member.error_times.append(now)
        if not member.dependable or self._options.read_only:
            return
        for errors, seconds in self._options.error_limits:
            if len(member.error_times) >= errors and now - member.error_times[-errors] <= seconds:
                member.retiring, member.reason = True, f"{errors} errors within {format_duration(seconds)}"
                self._state.note(
                    f"member {member.id} is due to be replaced: {member.reason}", logging.WARNING
                )
                self._state.reshuffled()
                return
