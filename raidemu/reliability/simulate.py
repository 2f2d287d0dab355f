"""The three figures of a question, each from simulated histories of the length that suits it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from raidemu.reliability.answer import DoesNotFitError, Figures, Findings, Interval
from raidemu.reliability.chain import Floats
from raidemu.reliability.flags import NEVER
from raidemu.reliability.histories import BINS
from raidemu.reliability.question import Question
from raidemu.reliability.sampler import Curve, Sampler, mean_with_interval

_WORK = 4e7
"""Events for one figure at the default precision: some seconds."""
_MOST_FAILURES = 2e6
"""In one history."""
_MOST_REACH = 6
"""A life span is read from a curve that is at most this many times as long."""

_Estimate = tuple[float, Interval]


@dataclass(frozen=True)
class _LongRun:
    """The first half of the curve lets the array settle. After it, data is lost at the second half's rate."""

    curve: Curve

    def _tails(self) -> list[tuple[Floats, float]]:
        """The curve's first half and the rate after it: estimated, at their highest and at their lowest."""
        curve = self.curve
        tails = []
        for values in (curve.value, curve.high, curve.low):
            early = np.concatenate([[0], values[: BINS // 2]])
            share = min(values[BINS] / max(1 - early[-1], 1e-12), 1 - 1e-12)
            tails.append((early, -math.log1p(-max(share, 1e-280)) / (curve.horizon_hours / 2)))
        return tails

    def mttdl(self) -> _Estimate:
        step = self.curve.horizon_hours / BINS
        value, low, high = (
            float(np.trapezoid(1 - early, dx=step) + (1 - early[-1]) / rate) for early, rate in self._tails()
        )
        return value, (low, high)

    def time_of(self, probability: float) -> _Estimate:
        value, low, high = (
            self.curve.horizon_hours / 2
            + (math.log1p(-min(early[-1], probability)) - math.log1p(-probability)) / rate
            for early, rate in self._tails()
        )
        return value, (low, high)


def solve(question: Question, progress: Callable[[str], None]) -> Findings:
    if question.cut_off or question.reorganise_hours is not None:
        raise DoesNotFitError("it has no --cut-off and no --reorganise-time")
    if question.is_repaired and _failures_by(question, question.mission_hours) > _MOST_FAILURES:
        raise DoesNotFitError(f"one history would have over {_MOST_FAILURES:,.0f} failures")
    progress("preparing the simulator")
    sampler, work = Sampler(question, progress), _WORK * (0.05 / question.precision) ** 2
    mission = sampler.curve(question.mission_hours, work, exactly=question.histories)
    intervals = {"loss_probability": (float(mission.low[BINS - 1]), float(mission.high[BINS - 1]))}
    how = "with importance sampling" if mission.weighted else "in which losses were counted"
    notes = [f"The loss probability is from {mission.histories:,} simulated missions, {how}."]
    if not mission.final:
        warning = "No history lost data, so the figures are only bounds, at 97.5% confidence."
        bound = Figures(None, intervals["loss_probability"][1], None)
        return Findings(bound, notes, intervals, [warning], is_bound=True, histories=mission.histories)

    mttdl, long_run, note = _mttdl(question, sampler, work)
    lifespan = _lifespan(question, sampler, work / 2, mission, long_run)
    estimates = {"mttdl_hours": mttdl, "lifespan_hours": lifespan}
    intervals |= {name: estimate[1] for name, estimate in estimates.items() if estimate}
    warnings = []
    if mission.error() > max(0.3, question.precision):
        warnings.append(
            "Few histories came near a loss, so even the interval is uncertain; run more --histories."
        )
    elif mission.error() > question.precision and not question.histories:
        notes.append("The budget of events ran out before the precision was reached.")
    if missing := [name for name, estimate in (("MTTDL", mttdl), ("life span", lifespan)) if not estimate]:
        warnings.append(
            f"Too few losses came up to give the {' or the '.join(missing)}; a finer --precision runs longer."
        )
    figures = Figures(mttdl[0] if mttdl else None, mission.final, lifespan[0] if lifespan else None)
    return Findings(figures, [*notes, note], intervals, warnings, histories=mission.histories)


def _failures_by(question: Question, hours: float) -> float:
    rate = 1 / question.lifetime.mttf_hours + 1 / question.string_mttf_hours + 1 / question.design_life_hours
    return question.geometry.members * rate * hours


def _mttdl(
    question: Question, sampler: Sampler, work: float
) -> tuple[_Estimate | None, _LongRun | None, str]:
    count = math.ceil((1.96 / question.precision) ** 2)
    runs_down = not question.is_repaired or question.delivery_hours == NEVER
    lives = sampler.lifetimes(count, work * (4 if runs_down else 0.5))
    if lives is not None:
        return mean_with_interval(lives), None, f"The MTTDL is the mean of {len(lives):,} whole lifetimes."
    if runs_down or _failures_by(question, 2 * _settling_hours(question)) > _MOST_FAILURES:
        return None, None, "The MTTDL would take too long to simulate."
    long_run = _LongRun(sampler.curve(2 * _settling_hours(question), work, BINS))
    note = (
        "The MTTDL is from the rate of loss once the array has settled, which may be long after the mission."
    )
    return (long_run.mttdl(), long_run, note) if long_run.curve.error(BINS) < 1 else (None, None, note)


def _settling_hours(question: Question) -> float:
    """After this, the state no longer shows that the array began new and fully stocked."""
    geometry, lifetime = question.geometry, question.lifetime
    mending = (
        question.repair_hours
        + question.delivery_hours
        + (question.string_repair_hours if question.has_strings else 0)
    )
    draining = (geometry.spares - question.reorder_at + question.rebuild_at) / _failures_by(question, 1)
    hours = max(50 * mending, 10 * draining, question.young_hours + 50 * mending)
    if not lifetime.is_exponential:
        hours = max(
            hours, min(5 * lifetime.mttf_hours / min(lifetime.shape, 1) ** 2, question.design_life_hours)
        )
    if question.design_life_hours != NEVER:
        return math.ceil(hours / question.design_life_hours) * question.design_life_hours
    return hours


def _lifespan(
    question: Question, sampler: Sampler, work: float, curve: Curve, long_run: _LongRun | None
) -> _Estimate | None:
    """Look for a horizon at which the chance of a loss is a little above the one asked for."""
    target = 10**-question.nines
    settled = long_run.curve.horizon_hours / 2 if long_run else math.inf
    if long_run and long_run.curve.value[BINS // 2 - 1] <= target:
        return long_run.time_of(target)
    for _ in range(12):
        if not curve.final:
            return None
        if curve.low[BINS - 1] > target:
            times = np.linspace(0, curve.horizon_hours, BINS + 1)
            value, low, high = (
                float(np.interp(target, np.maximum.accumulate([0, *values[:BINS]]), times))
                for values in (curve.value, curve.high, curve.low)
            )
            if value * _MOST_REACH >= curve.horizon_hours and curve.final <= _MOST_REACH * target:
                return value, (low, high)
            horizon = 1.3 * max(value, curve.horizon_hours / 1000)
        else:
            # Risk may grow far faster than time, so take short steps.
            horizon = curve.horizon_hours * min(1.5 * max(target / curve.final, 1), 100)
        if question.is_repaired and _failures_by(question, min(horizon, 2 * settled)) > _MOST_FAILURES:
            return None
        curve = sampler.curve(min(horizon, 2 * settled), work)
    return None
