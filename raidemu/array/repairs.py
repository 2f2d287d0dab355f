"""The supervisor of background repair. It keeps no list of work; it derives that from the state."""

import contextlib
import math
from collections import Counter

import trio

from raidemu.array import spares, survey
from raidemu.array.controller import Controller
from raidemu.array.intent import Intent
from raidemu.array.jobs import copies_of, progress_of
from raidemu.array.locks import StripeLocks
from raidemu.array.parts import Copy, Group, Job, MemberState
from raidemu.array.policy import deferred
from raidemu.array.record import JobKind, JobRecord
from raidemu.array.recorder import Recorder
from raidemu.array.reorganiser import Reorganiser
from raidemu.array.state import ArrayState
from raidemu.array.sweeper import Sweeper
from raidemu.coding import kernels
from raidemu.errors import NO_SPACE, DataLostError
from raidemu.units import format_duration, format_size

_MOST_MIB_IN_FLIGHT = 240
_RETRY_SECONDS = 1.0


class Repairs:
    def __init__(
        self,
        state: ArrayState,
        controller: Controller,
        sweeper: Sweeper,
        locks: StripeLocks,
        recorder: Recorder,
        intent: Intent,
        reorganiser: Reorganiser,
        delay_seconds: float,
    ) -> None:
        self._state = state
        self._controller = controller
        self._sweeper = sweeper
        self._locks = locks
        self._recorder = recorder
        self._intent = intent
        self._reorganiser = reorganiser
        self._delay_seconds = delay_seconds
        self._absent_since: dict[MemberState, float] = {}
        self._awaited: set[MemberState] = set()
        """Absent members whose delay has not run out."""
        self._left_alone: set[MemberState] = set()
        """Those, and the ones whose repair is deferred."""
        self.deciding = trio.Lock()
        """While this is held elsewhere, no spare is taken and no job ends."""
        self._sweeps: Counter[Group] = Counter()
        self._eligible: set[Group] = set()
        self._assigned_version = -1
        self._rounds = 0
        self._round_over = trio.Event()
        self.idle = False
        self.out_of_space: OSError | None = None

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._checkpoint)
            while True:
                changed = self._state.changed
                # With no member left there is nothing to record. A return wakes this loop again.
                with contextlib.suppress(DataLostError):
                    async with self.deciding:
                        await self._advance(nursery)
                self.idle = not changed.is_set() and not self._sweeps.total() and not self._awaited
                self._rounds += 1
                self._round_over.set()
                self._round_over = trio.Event()
                due = min((self._absent_since[member] for member in self._awaited), default=math.inf)
                with trio.move_on_at(due + self._delay_seconds):
                    await changed.wait()

    async def catch_up(self) -> None:
        """Return once the present state has been acted on and recorded."""
        target, self.idle = self._rounds + 2, False
        while self._rounds < target:
            self._state.wake()
            await self._round_over.wait()

    async def next_round(self) -> None:
        """Return after the next look at the state, which follows every change to it."""
        await self._round_over.wait()

    async def wait(self) -> None:
        """Return when nothing is left that can run."""
        await self.catch_up()
        while not self.idle:
            if self.out_of_space:
                raise self.out_of_space
            await self._round_over.wait()

    async def _advance(self, nursery: trio.Nursery) -> None:
        state = self._state
        self._awaited = self._within_delay()
        before, self._left_alone = self._left_alone, self._awaited | deferred(state)
        if self._assigned_version != state.version or before != self._left_alone:
            spares.assign(state, self._left_alone)
            self._assigned_version = state.version
        await self._recorder.save_urgent()
        if self._assigned_version == state.version:
            await self._reorganiser.advance(self._awaited)
        if self._assigned_version != state.version:
            return

        working = [
            group
            for group in state.groups
            if self._sweeper.is_working_on(group) or self._sweeper.next_address(group) is not None
        ]
        if working:
            kernels.warm_up()
        resync = self._resync_job(working)
        running = {
            copy.job for group in working for copy in _firsts(group) if copy.stale and not _waits(copy)
        } | {resync}
        self._eligible = _most_exposed(working)
        ended = [job for job in state.jobs if job not in running and self._is_complete(job)]
        for job in state.jobs:
            job.set_running(
                job in running or (job in ended and job.running_since is not None), trio.current_time()
            )
        self._sweeper.keep_pacers([job for job in state.jobs if job in running])

        columns = len(self._eligible) * min(state.layout.code.width, 16)
        depth = max(1, min(self._sweeper.most_sweeps, _MOST_MIB_IN_FLIGHT // max(columns, 1)))
        for group in working:
            if group in self._eligible and self._sweeper.next_address(group) is not None:
                while self._sweeps[group] < depth:
                    self._sweeps[group] += 1
                    nursery.start_soon(self._sweep, group, resync)
        await self._finish(ended)
        await self._release_surplus()

    def _within_delay(self) -> set[MemberState]:
        now = trio.current_time()
        absent = (one for one in self._state.members.values() if one.copies and not one.present)
        self._absent_since = {member: self._absent_since.get(member, now) for member in absent}
        return {member for member, since in self._absent_since.items() if now < since + self._delay_seconds}

    async def _sweep(self, group: Group, resync: Job | None) -> None:
        try:
            await self._sweeper.sweep(group, lambda group: group in self._eligible, resync)
            self.out_of_space = None
        except OSError as error:
            if error.errno in NO_SPACE:
                self.out_of_space = error
                self._state.wake()
            elif not isinstance(error, DataLostError):
                raise
            await trio.sleep(_RETRY_SECONDS)
            self.out_of_space = None
        finally:
            self._sweeps[group] -= 1
            self._state.wake()

    def _resync_job(self, working: list[Group]) -> Job | None:
        state = self._state
        if not any(group.unsynced for group in working):
            return None
        job = next((job for job in state.jobs if job.kind is JobKind.RESYNC), None)
        if job is None:
            state.jobs.append(job := Job(JobKind.RESYNC, None))
        job.bytes = max(job.bytes, sum(group.unsynced.total() for group in state.groups))
        return job

    def _is_complete(self, job: Job) -> bool:
        """A job with nothing to run stays open if it waits for members. Bad sectors do not hold it up."""
        if any(copy.is_confined or _waits(copy) for copy in copies_of(self._state, job)):
            return False
        return all(
            copy.member.present and not any(survey.losses(self._state, copy.stale, survey.Cause.MEMBERS))
            for copy in copies_of(self._state, job)
        ) or not any(member.copies and not member.present for member in self._state.members.values())

    async def _finish(self, jobs: list[Job]) -> None:
        state, version = self._state, self._state.version
        if not jobs:
            return
        # A job is over, and its clock stops, only when what it wrote is durable.
        await self._controller.flush_if_healed()
        if version != state.version:
            return
        for job in jobs:
            done = JobRecord(
                job.kind, job.member, job.elapsed(trio.current_time()), progress_of(state, job)[0]
            )
            for copy in copies_of(state, job):
                copy.job, copy.owed_bytes = None, 0
            state.jobs.remove(job)
            state.finished.append(done)
            subject = job.kind.value + ("" if job.member is None else f" of member {job.member}")
            state.note(f"{subject} finished: {format_size(done.bytes)} in {format_duration(done.seconds)}")
        state.reshuffled()

    async def _release_surplus(self) -> None:
        state = self._state
        if any(
            len(copies) > 1 and copies[0].healed and not copies[0].job
            for group in state.groups
            for copies in group.columns
        ):
            await self._recorder.save()
        if spares.surplus(state):
            # The space may be reused at once, so no write under way or in the journal may still point to it.
            async with self._locks.everything():
                await self._intent.settle()
                spares.release(state, spares.surplus(state))
                await self._recorder.save()

    async def _checkpoint(self) -> None:
        """Store progress, often enough to lose little and seldom enough to cost about 1% of the time."""
        while True:
            await trio.sleep(min(max(1.0, 100 * self._recorder.last_seconds), 60))
            if any(copy.healed for member in self._state.present() for copy in member.copies):
                self._state.touch()
                with contextlib.suppress(DataLostError):
                    await self._recorder.save()


def _firsts(group: Group) -> list[Copy]:
    return [group.columns[column][0] for column in group.irregular if group.columns[column][0].member.present]


def _waits(copy: Copy) -> bool:
    return copy.column in copy.group.queued or (copy.is_confined and not copy.group.window)


def _most_exposed(groups: list[Group]) -> set[Group]:
    """The groups that share no member and no job with one that has less redundancy left."""

    def exposure(group: Group) -> int:
        def is_sound(copy: Copy) -> bool:
            return copy.member.present and not copy.stale

        return sum(not any(map(is_sound, group.columns[column])) for column in group.irregular)

    exposures = {group: exposure(group) for group in groups}
    needed: set[object] = set()
    chosen: set[Group] = set()
    for level in sorted(set(exposures.values()), reverse=True):
        needs = {
            group: {need for copies in group.columns for need in (copies[0].member, copies[0].job) if need}
            for group in groups
            if exposures[group] == level
        }
        free = [group for group, own in needs.items() if not own & needed]
        chosen.update(free)
        needed.update(*(needs[group] for group in free))
    return chosen
