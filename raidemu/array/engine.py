"""An open array: its parts wired together, and its life from opening to closing."""

import contextlib
import errno
from collections.abc import AsyncIterator, Iterator

import numpy as np
import trio

from raidemu.array import survey
from raidemu.array.assembly import Assembly
from raidemu.array.bitmap import Bitmap
from raidemu.array.controller import Controller
from raidemu.array.healer import Healer
from raidemu.array.intent import Intent
from raidemu.array.journal import Journal
from raidemu.array.locks import StripeLocks
from raidemu.array.membership import Membership
from raidemu.array.options import Options
from raidemu.array.policy import check_policy
from raidemu.array.reader import Reader
from raidemu.array.record import Consistency, Policy, Presence, layout_of
from raidemu.array.recorder import Recorder
from raidemu.array.reorganiser import Reorganiser
from raidemu.array.repairs import Repairs
from raidemu.array.reshaper import Reshaper
from raidemu.array.scrub import Remedy, Scrub, Scrubber
from raidemu.array.sweeper import Sweeper
from raidemu.array.throttle import Throttle
from raidemu.array.transfers import Transfers
from raidemu.array.writer import Writer
from raidemu.coding import kernels
from raidemu.coding.field import Bytes
from raidemu.errors import DataLostError, RefusedError, without_groups
from raidemu.ranges import Range
from raidemu.units import MIB, format_size, round_up

_INTENTS = {Consistency.NONE: Intent, Consistency.BITMAP: Bitmap, Consistency.JOURNAL: Journal}
_TIDY_SECONDS = 1.0


class Engine:
    def __init__(self, assembly: Assembly, options: Options) -> None:
        self.options = options
        self.state = state = assembly.state()
        self.size_bytes = state.layout.size_bytes
        self.sector_bytes = state.spec.sector_bytes
        self.read_only = options.read_only
        state.observer = options.observer
        self.throttle = Throttle(state.max_rate, state.min_rate)
        self.throttle.change(options.max_rate, options.min_rate)
        self.scrubbing: Scrub | None = None

        self._controller = controller = Controller(state, options)
        self._locks = locks = StripeLocks()
        transfers = Transfers(state, controller, options.cache_bytes)
        self.cache = transfers.cache
        healer = Healer(state, transfers)
        self._recorder = recorder = Recorder(
            state, controller, assembly.record, assembly.events, options.chance
        )
        self._intent = intent = _INTENTS[state.spec.consistency](state, controller, transfers, recorder)
        self._reader = Reader(state, transfers, locks)
        self._writer = Writer(state, transfers, locks, self._reader, healer, recorder, intent)
        self._scrubber = Scrubber(state, transfers, locks, healer, recorder)
        self.membership = Membership(state, controller, locks, recorder, intent, options)
        sweeper = Sweeper(state, healer, locks, self.throttle)
        self.reshaper = Reshaper(state, controller, locks, recorder, intent)
        reorganiser = Reorganiser(state, self.reshaper)
        self.repairs = Repairs(
            state, controller, sweeper, locks, recorder, intent, reorganiser, options.rebuild_delay_seconds
        )

        was_present = (stored.id for stored in assembly.record.members if stored.presence is Presence.PRESENT)
        self._vanished = [state.members[one] for one in was_present if not state.members[one].present]
        # A long request goes in windows of whole stripes, which bounds its memory and its journal entries.
        stripe_bytes = state.layout.unit_bytes * state.layout.placement.consecutive_units
        window = min(2 * MIB, 1024 * state.layout.unit_bytes, state.spec.journal_bytes // 4 or 2 * MIB)
        self._window_bytes = max(window // stripe_bytes, 1) * stripe_bytes
        self._whole_bytes = max(window, self._window_bytes)
        self._stripe_bytes = stripe_bytes
        self._grain = state.spec.sector_bytes * state.layout.interleave

    async def read(self, offset: int, length: int) -> Bytes:
        """Raises DataLostError rather than return a byte that cannot be known."""
        self._check_range(offset, length)
        parts = []
        self.throttle.begin_request()
        try:
            if 0 < length <= self._whole_bytes and not offset % self._grain and not length % self._grain:
                return await self._reader.read(offset, offset + length)
            for start, end in self._windows(offset, length):
                low = start - start % self._grain
                parts.append(
                    (await self._reader.read(low, round_up(end, self._grain)))[start - low : end - low]
                )
        finally:
            self.throttle.end_request()
        return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, np.uint8), *parts])

    async def write(self, offset: int, data: bytes | bytearray | memoryview) -> None:
        self.require_writable()
        view = memoryview(data)
        self._check_range(offset, len(view))
        self.throttle.begin_request()
        try:
            if 0 < len(view) <= self._whole_bytes:
                await self._writer.write(offset, view)
                return
            for start, end in self._windows(offset, len(view)):
                await self._writer.write(start, view[start - offset : end - offset])
        finally:
            self.throttle.end_request()

    async def flush(self) -> None:
        """Make every write that has returned durable, or raise DataLostError."""
        if self.options.read_only:
            return
        state = self.state
        await self._controller.flush_all()
        for member in [member for member in state.members.values() if member.doubtful]:
            if any(survey.losses(state, member.doubtful, survey.Cause.MEMBERS)):
                raise DataLostError(f"member {member.id} left with writes that the others cannot make up for")
            state.leave_behind(member)
        if self.membership.writes_were_dropped:
            self.membership.writes_were_dropped = False
            raise DataLostError("a member came back without vouching for its last writes")
        await self._recorder.save_up_to(max(state.urgent, state.promised))

    async def scrub(self, remedy: Remedy, throttle: Throttle | None = None) -> Scrub:
        if remedy is not Remedy.NONE:
            self.require_writable()
        if self.scrubbing:
            raise RefusedError("a scrub is running already; wait for it to end")
        self.scrubbing = scrub = Scrub(self.state.layout.addresses)
        try:
            await self._scrubber.run(scrub, remedy, throttle or self.throttle)
        finally:
            self.scrubbing = None
        if not self.options.read_only and self.state.present():
            # Repairs are not journalled, so the replay of an older write would undo them.
            await self._intent.settle()
            await self._recorder.save()
        return scrub

    def set_policy(self, rebuild_at: int | None, reorganise: bool | None) -> None:
        """None leaves a setting as it is."""
        self.require_writable()
        state = self.state
        check_policy(
            Policy(1 if rebuild_at is None else rebuild_at, bool(reorganise)),
            layout_of(state.spec),
            state.layout,
        )
        state.policy = Policy(
            rebuild_at or state.policy.rebuild_at,
            state.policy.reorganise if reorganise is None else reorganise,
        )
        state.reshuffled()

    def require_writable(self) -> None:
        if self.options.read_only:
            way_out = (
                "an md array is never written" if self.state.md else "mount it again without --read-only"
            )
            raise OSError(errno.EROFS, f"the array is open read-only; {way_out}")

    def _check_range(self, offset: int, length: int) -> None:
        if not 0 <= offset <= offset + length <= self.size_bytes:
            raise ValueError(f"{length} bytes at {offset} do not lie within the volume")

    def _windows(self, offset: int, length: int) -> Iterator[Range]:
        end = offset + length
        while offset < end:
            fits = end - offset <= self._whole_bytes
            stop = end if fits else offset - offset % self._stripe_bytes + self._window_bytes
            yield offset, stop
            offset = stop

    @contextlib.asynccontextmanager
    async def running(self, *, serving: bool = True) -> AsyncIterator["Engine"]:
        """Open the array, and close it cleanly unless cancelled. A cancellation is a crash.

        An array that is not `serving` is open for upkeep, and may have lost data without `force`.
        """
        if serving:
            kernels.warm_up()
        with without_groups():
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._controller.watch)
                await self._start(serving)
                async with trio.open_nursery() as upkeep:
                    upkeep.start_soon(self.membership.keep_polling)
                    if not self.options.read_only:
                        upkeep.start_soon(self.repairs.run)
                        upkeep.start_soon(self._keep_tidy)
                    refusal = None
                    try:
                        yield self
                    except (RefusedError, OSError) as error:
                        refusal = error
                    upkeep.cancel_scope.cancel()
                await self._stop()
                nursery.cancel_scope.cancel()
        if refusal:
            raise refusal

    async def assess_crash(self, *, can_replay: bool) -> None:
        """If the array was not closed cleanly, enter in the state what may be torn. This writes nothing."""
        if not self.state.clean:
            self.state.note("the array was not closed cleanly")
            await self._intent.assess(self._vanished, can_replay=can_replay)

    async def _start(self, serving: bool) -> None:
        state, options = self.state, self.options
        crashed = not state.clean
        await self.assess_crash(can_replay=not options.read_only)
        back = [one for one in state.members.values() if one.presence is Presence.MISSING and one.device]
        if options.read_only:
            for member in back:
                self.membership.enter_service(member)
        elif crashed and not options.force and self._intent.notes_may_be_gone(self._vanished):
            # Going on would give up what the bitmap or journal of the absent members knows.
            self._refuse_if_data_is_lost()
        if self._intent.is_unreplayed and not options.force:
            raise RefusedError(
                "the journal holds writes that a read-only mount cannot replay; "
                "run `raidemu wait` to replay them, or pass --force to read without them"
            )
        if serving and not options.force and (options.read_only or not back):
            self._refuse_if_data_is_lost()
        if options.read_only:
            return

        if not state.present():
            raise RefusedError("no member of the array is usable; `raidemu status` says why")
        if crashed:
            # What a killed process left in the host's cache must not be lost to a later power cut.
            await self._controller.flush_all()
        state.touch(urgent=True)
        await self._recorder.save()
        await self._intent.recover()
        state.clean = True
        await self.membership.poll_absent()
        try:
            if serving and not options.force:
                self._refuse_if_data_is_lost()
            if (
                serving
                and not state.doubt_accepted
                and (doubt := survey.lost_bytes(state, survey.unsynced(state)))
            ):
                state.note(
                    f"{format_size(doubt)} are in doubt after the crash, and give EIO; a journal avoids that"
                )
            state.doubt_accepted |= serving
            # With notes to go by, a crash before the first write costs nothing, so that write need not wait.
            state.clean = not serving or state.spec.consistency is Consistency.NONE
        finally:
            state.touch()
            await self._recorder.save()

    def _refuse_if_data_is_lost(self) -> None:
        state = self.state
        if survey.has_failed(state):
            way_back = (
                "put them in the directory" if state.md else "bring back each with `raidemu add ARRAY MEMBER`"
            )
            raise RefusedError(
                f"{survey.absent_holders(state)}, which is more than {state.layout.spelled} can bear; "
                f"{way_back}, or mount with --force to read what is left"
            )
        unsynced = survey.unsynced(state)
        if not state.doubt_accepted and (doubt := survey.lost_bytes(state, unsynced)):
            ranges, complete = survey.lost_ranges(state, 10_000, unsynced)
            ranges.coarsen(4)
            listed = ", ".join(f"{start}-{end - 1}" for start, end in ranges) + (
                "" if complete else " and beyond"
            )
            raise RefusedError(
                f"writes were cut short and {survey.absent_holders(state)}, so {format_size(doubt)} are "
                f"in doubt within bytes {listed}; "
                "bring the member back, or mount with --force to have them give EIO"
            )

    async def _keep_tidy(self) -> None:
        writes = self.state.writes
        while True:
            before = writes.now
            await trio.sleep(_TIDY_SECONDS)
            with contextlib.suppress(DataLostError):
                idle = writes.now == before
                if idle and writes.has_unflushed:
                    await self._controller.flush_all()
                await self._intent.tidy(idle=idle and writes.now == before)

    async def _stop(self) -> None:
        if self.options.read_only:
            return
        with contextlib.suppress(DataLostError):
            async with self._locks.everything():
                await self._controller.flush_all()
                await self.membership.vouch_for_absent()
                await self._intent.settle()
                self.state.move_window(None)
                self.state.clean = True
                self.state.touch()
                await self._recorder.save()
                await self._recorder.save_urgent()
