"""Warnings: the reasons to distrust a drill's figures."""

from pathlib import Path

from raidemu.array import survey
from raidemu.array.policy import deferred
from raidemu.array.record import layout_of
from raidemu.array.state import ArrayState
from raidemu.array.sweeper import PRESSING_STEPS, STEPS
from raidemu.drill.meter import Meter
from raidemu.drill.result import TrialResult, Verdict
from raidemu.drill.scenario import Scenario
from raidemu.drill.stand import capacity_of
from raidemu.drill.striker import Striker
from raidemu.drill.volume import DrillVolume
from raidemu.layout.forms import Reorganised
from raidemu.members.faults import FaultKind
from raidemu.units import MIB, format_duration, format_size

_LEAST_ROUNDS = 32
"""A member must hold this many times what a rebuild has under way."""
_LEAST_DISKLET_BYTES = 32 * MIB
_LEAST_TURNS = 100
_LEAST_REQUESTS = 100
_BLINK_SECONDS = 0.2
"""On the real clock, it takes a moment to record a failure and start the rebuild."""
_LONG_WAIT_SECONDS = 1.0


def cut_short(
    state: ArrayState, meter: Meter, volume: DrillVolume, striker: Striker, late_seconds: float
) -> list[str]:
    """About what the end of one trial left unfinished."""
    warnings = []
    firsts = (copies[0] for group in state.groups for copies in group.columns)
    if state.jobs:
        warnings.append(f"The drill ended with a {state.jobs[0].kind.value} unfinished, which has no time.")
    elif not all(copy.member.present for copy in firsts) and not survey.has_failed(state):
        by_policy = isinstance(state.form, Reorganised) or deferred(state)
        advice = "" if by_policy else " A rebuild needs array.spares, and time for rebuild.delay."
        warnings.append(f"The drill ended degraded.{advice}")
    warnings += [
        f"Fault {index} never struck: "
        f"{striker.refusals.get(index, 'its moment did not come, or it had no member')}."
        for index in striker.missed()
    ]
    waited = meter.now() - min(volume.waiting_since, default=meter.now())
    if waited > max(_LONG_WAIT_SECONDS, meter.phases()[meter.phase].latency_p99_seconds or 0):
        warnings.append(
            f"At the end, requests had been waiting for up to {format_duration(waited)}. "
            "The latencies leave them out and are too low; raise duration."
        )
    if late_seconds > _LONG_WAIT_SECONDS:
        warnings.append(
            "The array fell behind the workload's rate. Unless it caught up, latencies grow with the "
            "drill's length."
        )
    return warnings


def doubts(scenario: Scenario, trials: list[TrialResult]) -> list[str]:
    """About the drill as a whole."""
    warnings, layout = [], layout_of(scenario.spec())
    if scenario.disk.mechanism is None and not (
        scenario.devices and all(map(Path.is_block_device, scenario.devices))
    ):
        warnings.append(
            "There is no disk model and the members are cached files or memory, so the times say nothing "
            "about disks."
        )
    # A rebuild's start and end, and uneven placement, must be a small share of the whole.
    disklets, turns = scenario.geometry.disklets, _LEAST_TURNS * layout.unit_bytes
    steps = PRESSING_STEPS if scenario.options.min_rate and scenario.workload else STEPS
    least = max(_LEAST_ROUNDS * steps * MIB, max(_LEAST_DISKLET_BYTES, turns) * disklets)
    projected = any(trial.rebuild_hours or trial.harden_hours or trial.reorganise_hours for trial in trials)
    if projected and scenario.member_bytes < min(least, capacity_of(scenario) or 0):
        warnings.append(
            f"The members are too small to project from; raise array.member_size to {format_size(least)} "
            "or more."
        )
    if 0 < (missing := sum(trial.rebuild_seconds is None for trial in trials)) < len(trials):
        warnings.append(
            f"No rebuild finished in {missing} of the trials, and the rebuild figures leave those out."
        )
    for name in trials[0].phases:
        phases = [trial.phases[name] for trial in trials if trial.phases[name].seconds > _BLINK_SECONDS]
        if any(0 < phase.requests < _LEAST_REQUESTS for phase in phases):
            warnings.append(
                f"The {name} phase saw fewer than {_LEAST_REQUESTS} requests, too few for a 99th percentile."
            )
    if errors := sum(phase.errors for trial in trials for phase in trial.phases.values()):
        warnings.append(f"Requests got EIO, {errors:,} in all.")
    kinds = {fault.kind for trial in trials if trial.verdict is Verdict.SURVIVED for fault in trial.faults}
    if kinds & {FaultKind.CORRUPT.value, FaultKind.DROP_WRITES.value}:
        warnings.append(
            "No read met the damage of a silent fault, but it may remain in a check unit or a mirror."
        )
    kinds = {fault.kind for trial in trials if trial.verdict is Verdict.UNVERIFIED for fault in trial.faults}
    if kinds & {FaultKind.CORRUPT.value, FaultKind.DROP_WRITES.value, FaultKind.BAD_SECTOR.value}:
        warnings.append(
            "Damage to sectors can go unnoticed without data; set array.data = true for a verdict."
        )
    trace = scenario.workload.trace if scenario.workload else None
    if trace and trace.trims:
        warnings.append(f"The log's trims ({trace.trims:,}) were skipped, because the volume has no discard.")
    if trace and len(trace.files) > 1:
        warnings.append(
            f"The log's {len(trace.files):,} files were all replayed at their own offsets on the one volume."
        )
    return warnings
