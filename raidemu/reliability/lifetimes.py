"""How long a disk lives, as a cumulative hazard H(age); the disk survives with probability exp(-H).

Every model is a piecewise linear function of age, raised to a power. The infant-mortality models are
those of Xin, Schwarz and Miller, "Disk Infant Mortality in Large Storage Systems". Their hidden states
are never observed, so the hazard that they give is all that matters.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from raidemu.errors import InputError, choose
from raidemu.reliability.chain import LOSS, Chain, Floats

KINDS = ("exponential", "weibull", "idema", "hmm3", "hmm4")
MIN_SHAPE, MAX_SHAPE = 0.2, 10

_YEAR_HOURS = 8760
"""The year of the infant-mortality tables."""
_PERCENT_PER_1000_HOURS = 1e-5
_IDEMA_BY_MONTH = {0: 0.5, 3: 0.35, 6: 0.25, 12: 0.2}
_HIDDEN_STATES = {
    # For each state: deaths in percent per 1,000 h, and moves to the next state per year.
    "hmm3": ((0.618059, 2.796275), (0.198044, 0)),
    "hmm4": ((0.350385, 53.45), (0.636888, 3.04), (0.198788, 0)),
}


@dataclass(frozen=True, eq=False)
class Lifetime:
    name: str
    mttf_hours: float
    """The mean; for infant mortality, one over the failure rate of a mature disk."""
    ages: Floats
    slopes: Floats
    """From each of `ages` on."""
    shape: float = 1.0

    @property
    def is_exponential(self) -> bool:
        return len(self.ages) == 1 and self.shape == 1

    @property
    def heights(self) -> Floats:
        return np.concatenate([[0], np.cumsum(np.diff(self.ages) * self.slopes[:-1])])

    def cumulative_hazard(self, age_hours: float) -> float:
        at = np.searchsorted(self.ages, age_hours, "right") - 1
        return float((self.heights[at] + (age_hours - self.ages[at]) * self.slopes[at]) ** self.shape)

    def describe(self) -> str:
        if len(self.ages) > 1:
            return f"Disks have infant mortality ({self.name}), then an MTTF of {self.mttf_hours:,.0f} h."
        kind = "exponential" if self.shape == 1 else f"Weibull with shape {self.shape:g}"
        return f"Disk lifetimes are independent and {kind}, with a mean of {self.mttf_hours:,.0f} h."


def parse_lifetime(text: str, mttf_hours: float | None) -> Lifetime:
    """An MTTF given with an infant-mortality model scales its published rates."""
    word, _, rest = text.partition(":")
    kind = choose("--lifetime", word, KINDS)
    if rest and kind != "weibull":
        raise InputError(f"--lifetime {kind} takes no parameter; leave out :{rest}")
    if kind == "idema" or kind in _HIDDEN_STATES:
        ages, hazards = _idema() if kind == "idema" else _hidden_markov(kind)
        mature_hours = 1 / float(hazards[-1])
        mttf_hours = mttf_hours or mature_hours
        return Lifetime(kind, mttf_hours, ages, hazards * mature_hours / mttf_hours)
    if mttf_hours is None:
        raise InputError("--mttf is needed: the mean life of a disk, such as 1000000h")
    try:
        shape = float(rest.replace(",", ".")) if kind == "weibull" else 1.0
    except ValueError:
        shape = math.nan
    if not MIN_SHAPE <= shape <= MAX_SHAPE:
        raise InputError(
            f"--lifetime needs a shape from {MIN_SHAPE} to {MAX_SHAPE}; write it like weibull:1.2"
        )
    name = f"weibull:{shape:g}" if kind == "weibull" else kind
    return Lifetime(name, mttf_hours, np.zeros(1), np.array([math.gamma(1 + 1 / shape) / mttf_hours]), shape)


def _idema() -> tuple[Floats, Floats]:
    months, rates = np.array(list(_IDEMA_BY_MONTH.items())).T
    return months * _YEAR_HOURS / 12, rates * _PERCENT_PER_1000_HOURS


def _hidden_markov(kind: str) -> tuple[Floats, Floats]:
    """Exact at each knot. The knots are hours apart at first, when the hazard changes fastest."""
    states = _HIDDEN_STATES[kind]
    chain = Chain(
        transition
        for state, (dying, ageing) in enumerate(states)
        for transition in (
            (state, LOSS, dying * _PERCENT_PER_1000_HOURS),
            (state, state + 1, ageing / _YEAR_HOURS),
        )
    )
    month = _YEAR_HOURS / 12
    stretches = pairwise([0, month / 2, *(month * months for months in (3, 6, 12, 24, 72))])
    ages = np.unique(np.concatenate([np.linspace(start, end, 33) for start, end in stretches]))
    heights = [-math.log1p(-chain.loss_probability(age)) for age in ages]
    return ages, np.append(np.diff(heights) / np.diff(ages), states[-1][0] * _PERCENT_PER_1000_HOURS)
