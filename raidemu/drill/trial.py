"""One trial: fill the array, run the workload through the faults, and verify."""

import functools
import random
import statistics
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import trio

from raidemu.array import survey
from raidemu.array.engine import Engine
from raidemu.array.record import Consistency, layout_of
from raidemu.clock import run_virtual, sleep_precisely
from raidemu.coding import kernels
from raidemu.drill.caveats import cut_short
from raidemu.drill.checker import Checker
from raidemu.drill.iolog import READ, WRITE
from raidemu.drill.meter import Meter, rebuild_progress
from raidemu.drill.result import TIMED, Repair, Sample, TrialResult, Verdict
from raidemu.drill.scenario import Scenario
from raidemu.drill.script import POWER_CUT
from raidemu.drill.stand import Stand, erected
from raidemu.drill.striker import Striker
from raidemu.drill.volume import DrillVolume
from raidemu.drill.workloads import Request, Workload
from raidemu.errors import DataLostError, without_groups
from raidemu.members.faults import FaultKind
from raidemu.settings import Settings
from raidemu.units import MIB, format_duration

Progress = Callable[[str], None]

_QUIET_SECONDS = 10.0
"""The length of a drill without faults."""
_TAIL_SECONDS = 5.0
_ERROR_PAUSE_SECONDS = 0.01
"""EIO takes no time, so a closed loop that did not pause after one would spin."""


class _Noise:
    """Bytes to write. Each slice starts somewhere else, so that no two writes look alike."""

    def __init__(self, longest: int, seed: str) -> None:
        self._chance = random.Random(f"{seed} noise")
        self._pool = memoryview(np.random.default_rng(self._chance.getrandbits(64)).bytes(longest + 4 * MIB))

    def take(self, length: int) -> memoryview:
        return self._pool[self._chance.randrange(4 * MIB) :][:length]


def run_trial(
    scenario: Scenario, number: int, workspace: Path, progress: Progress
) -> tuple[TrialResult, list[Sample]]:
    seed = f"{scenario.seed}/{number}"
    kernels.warm_up()
    with erected(scenario, seed, workspace, first=number == 0) as stand, without_groups():
        trial = _Trial(scenario, stand, seed, workspace, progress)
        run = functools.partial(run_virtual, seed=seed) if scenario.virtual else trio.run
        # Filling has a run of its own, so that it leaves the order of the measured tasks as it is.
        run(trial.fill)
        return run(trial.measure), trial.meter.series(number)


class _Trial:
    def __init__(
        self, scenario: Scenario, stand: Stand, seed: str, workspace: Path, progress: Progress
    ) -> None:
        self._scenario = scenario
        self._stand = stand
        self._seed = seed
        self._workspace = workspace
        self._progress = progress
        self._layout = layout_of(stand.spec)
        workload = scenario.workload or Workload()
        self._noise = _Noise(
            max(4 * MIB, workload.block_bytes, *(workload.trace.lengths if workload.trace else ())), seed
        )
        cuts = any(fault.request.kind == POWER_CUT for fault in scenario.faults)
        self._checker = None
        if scenario.data:
            volatile = cuts and scenario.consistency is not Consistency.JOURNAL
            self._checker = Checker(
                self._layout.size_bytes, self._layout.interleave, keeps_unflushed=volatile
            )
        self._warnings: list[str] = []
        self._exit_status: int | None = None
        self._late_seconds = 0.0

    async def fill(self) -> None:
        if self._checker is None:
            return
        self._stand.set_timed(False)
        options = replace(self._scenario.options, chance=random.Random(f"{self._seed} fill"))
        async with Engine(await self._stand.assembly(), options).running() as engine:
            stripe_bytes = self._layout.unit_bytes * self._layout.code.data_units
            step = 4 * MIB - 4 * MIB % stripe_bytes or 4 * MIB
            for offset in range(0, engine.size_bytes, step):
                data = self._noise.take(min(step, engine.size_bytes - offset))
                await engine.write(offset, data)
                self._checker.set(offset, np.frombuffer(data, np.uint8))
                self._progress(f"filling the volume: {offset / engine.size_bytes:.0%}")

    async def measure(self) -> TrialResult:
        scenario = self._scenario
        self._stand.set_timed(True)
        self.meter = meter = Meter(self._stand)
        self._volume = volume = DrillVolume(self._stand, scenario.options, self._checker, meter, self._seed)
        self._striker = Striker(scenario.faults, self._stand, volume, meter, self._seed)
        self._workload_over, self._stop = trio.Event(), trio.Event()
        async with trio.open_nursery() as nursery:
            await nursery.start(volume.keep_running)
            meter.start()
            async with trio.open_nursery() as users:
                users.start_soon(self._work)
                async with trio.open_nursery() as helpers:
                    helpers.start_soon(self._striker.run)
                    helpers.start_soon(self._sample)
                    await self._until_the_end()
                    meter.stop()
                    state = volume.engine.state
                    repairs = [
                        Repair(job.kind.value, job.member, job.bytes, job.seconds) for job in state.finished
                    ]
                    self._warnings += cut_short(state, meter, volume, self._striker, self._late_seconds)
                    helpers.cancel_scope.cancel()
                self._stand.set_timed(False)
                self._stop.set()
            self._progress("verifying the volume")
            events = volume.events.copy()
            readable = await volume.verify() if self._checker else 0
            lost = self._layout.size_bytes if volume.is_dead else survey.lost_bytes(volume.engine.state)
            nursery.cancel_scope.cancel()

        wrong = self._checker.wrong_bytes if self._checker else 0
        verdict = Verdict.SURVIVED if self._checker else Verdict.UNVERIFIED
        if wrong or lost or (self._checker and readable < self._layout.size_bytes):
            verdict = Verdict.SILENT_CORRUPTION if wrong else Verdict.DATA_LOSS
        times = self._times(repairs)
        hours = times["rebuild_hours"]
        return TrialResult(
            verdict=verdict,
            verified_bytes=readable,
            lost_bytes=lost,
            wrong_bytes=wrong,
            seconds=meter.now(),
            **times,
            repair_rate_per_hour=1 / (hours + scenario.options.rebuild_delay_seconds / 3600)
            if hours
            else None,
            phases=meter.phases(),
            members=meter.members(),
            repairs=repairs,
            faults=self._striker.struck,
            events=events,
            command_exit_status=self._exit_status,
            warnings=self._warnings,
        )

    def _times(self, repairs: list[Repair]) -> Settings:
        times, scale = {}, (self._stand.capacity_bytes or 0) / self._stand.spec.member_bytes / 3600
        for kind in TIMED:
            own = [repair.seconds for repair in repairs if repair.kind == kind]
            times[f"{kind}_seconds"] = seconds = statistics.fmean(own) if own else None
            times[f"{kind}_hours"] = seconds * scale if seconds and scale else None
        return times

    async def _until_the_end(self) -> None:
        scenario, meter = self._scenario, self.meter
        if scenario.duration_seconds is not None:
            await trio.sleep_until(meter.deadline(scenario.duration_seconds))
            return
        last, finite = self._striker.last_seconds, scenario.workload and scenario.workload.is_finite
        if last is not None or not finite:
            await trio.sleep_until(meter.deadline(_QUIET_SECONDS if last is None else last))
        if finite:
            await self._workload_over.wait()
        if last is None:
            return
        settled_at = None
        while settled_at is None or meter.now() - settled_at < (0.1 if finite else _TAIL_SECONDS):
            await trio.sleep(0.1)
            engine = await self._volume.powered()
            hung = any(FaultKind.HANG in self._stand.device(one.id).active for one in engine.state.present())
            if (hung or not engine.repairs.idle) and not self._volume.is_dead:
                settled_at = None
            elif settled_at is None:
                settled_at = meter.now()

    async def _sample(self) -> None:
        meter = self.meter
        while True:
            state = (await self._volume.powered()).state
            meter.observe(state)
            share = rebuild_progress(state)
            self._progress(
                f"{format_duration(meter.now())}: {meter.phase}" + ("" if share is None else f" {share:.0%}")
            )
            await trio.sleep(max(0.02, meter.now() / 1000))

    async def _work(self) -> None:
        workload = self._scenario.workload
        if workload and workload.command:
            from raidemu.drill.command import run_command

            log = self._workspace / "command.log"
            self._exit_status = status = await run_command(workload, self._volume, log, self._stop)
            if status != 0:
                ending = "was stopped at the end of the drill" if status is None else f"exited with {status}"
                self._warnings.append(f"The command {ending}; its command.log has the output.")
        elif workload:
            requests = workload.requests(self._layout.size_bytes, random.Random(f"{self._seed} workload"))
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._dispatch, requests, workload.queue_depth)
                await self._stop.wait()
                nursery.cancel_scope.cancel()
        self._note_the_workloads_end()

    def _note_the_workloads_end(self) -> None:
        workload = self._scenario.workload
        if workload and workload.is_finite and not (self._stop.is_set() or self._workload_over.is_set()):
            later = (self._striker.last_seconds or 0) > self.meter.now()
            if later or not self._volume.engine.repairs.idle or self._scenario.duration_seconds:
                self._warnings.append(
                    "The workload ended before the drill did, so the later figures include idle time."
                )
        self._workload_over.set()

    async def _dispatch(self, requests: Iterator[Request], depth: int) -> None:
        async with trio.open_nursery() as nursery:
            for _ in range(depth):
                nursery.start_soon(self._serve, requests)
        self._note_the_workloads_end()

    async def _serve(self, requests: Iterator[Request]) -> None:
        """One place in the queue. The time that a due request waits for a free one counts."""
        volume, meter = self._volume, self.meter
        for due_seconds, action, offset, length in requests:
            began = meter.now()
            if due_seconds is not None:
                await sleep_precisely(meter.deadline(due_seconds))
                self._late_seconds = max(self._late_seconds, meter.now() - due_seconds)
            try:
                if action == READ:
                    await volume.read(offset, length, due_seconds)
                elif action == WRITE:
                    await volume.write(offset, self._noise.take(length), due_seconds)
                else:
                    await volume.flush()
            except DataLostError:
                await trio.sleep(_ERROR_PAUSE_SECONDS)
            # Without a disk model a request may never wait, and nothing else would get to run.
            if meter.now() == began or not self._scenario.virtual:
                await trio.lowlevel.checkpoint()
