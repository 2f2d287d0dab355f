"""What a method answers. The field names of `Answer` are the keys of `reliability --json`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import msgspec

from raidemu.reliability.question import Question
from raidemu.settings import Settings

Interval = tuple[float, float]

TOO_SAFE = "the risk is too small to compute, at over 200 nines; check the units of --mttf and --rebuild-time"


class DoesNotFitError(Exception):
    """The question breaks an assumption of the method, which the message names."""


@dataclass(frozen=True)
class Figures:
    mttdl_hours: float | None
    loss_probability: float
    lifespan_hours: float | None


@dataclass(frozen=True)
class Findings:
    figures: Figures
    assumptions: list[str]
    intervals: dict[str, Interval] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    is_bound: bool = False
    histories: int | None = None


class Answer(msgspec.Struct, frozen=True):
    method: str
    mttdl_hours: float | None
    loss_probability: float
    nines: float
    lifespan_hours: float | None
    is_bound: bool
    """No loss was seen, so `loss_probability` is an upper bound and `nines` a lower one."""
    intervals: dict[str, Interval]
    histories: int | None
    assumptions: list[str]
    warnings: list[str]
    inputs: Settings


def nines_of(loss_probability: float) -> float:
    return max(0.0, -math.log10(loss_probability))


def constant_rate_figures(question: Question, mttdl_hours: float) -> Figures:
    return Figures(
        mttdl_hours,
        -math.expm1(-question.mission_hours / mttdl_hours),
        -mttdl_hours * math.log1p(-(10**-question.nines)),
    )


def time_of(probability: float, loss_by: Callable[[float], float], guess_hours: float) -> float:
    """When the rising function `loss_by` reaches `probability`."""
    from scipy.optimize import brentq

    def excess(log_hours: float) -> float:
        return math.log(max(loss_by(math.exp(log_hours)), 1e-320) / probability)

    low = high = math.log(guess_hours)
    while excess(low) > 0:
        low, high = low - 8, low
    while excess(high) <= 0:
        low, high = high, high + 8
    return math.exp(brentq(excess, low, high, xtol=1e-11))


def spanned(one: Figures, other: Figures) -> dict[str, Interval]:
    """The intervals between a hopeful and a gloomy set of figures."""
    ends = {name: (value, getattr(other, name)) for name, value in vars(one).items()}
    return {name: (min(pair), max(pair)) for name, pair in ends.items() if pair[0] != pair[1]}
