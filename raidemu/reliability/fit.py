"""Lifetime distributions fitted to censored data by maximum likelihood, as in chapter 4 of Gibson's thesis.

The field names of `Fit` are the keys of `fit --json`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import msgspec
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq, minimize_scalar
from scipy.special import ndtri

from raidemu.errors import InputError
from raidemu.reliability.chain import Floats
from raidemu.units import YEAR_HOURS

_LOG_SHAPES = (math.log(0.02), math.log(50))
_FEW_FAILURES = 10


@dataclass(frozen=True)
class Sample:
    hours: Floats
    """The age at the failure, or when last seen."""
    failed: NDArray[np.bool_]
    counts: Floats
    entries: Floats
    """The age from which the disk was watched."""

    def grouped(self) -> "Sample":
        """Equal rows become one. A negative count takes disks out of the rows that are equal to it."""
        rows, group = np.unique(
            np.column_stack([self.hours, self.failed, self.entries]), axis=0, return_inverse=True
        )
        counts = np.bincount(group.ravel(), self.counts, len(rows)).astype(np.float64)
        if (counts < 0).any():
            raise InputError(
                f"the disks of {rows[counts.argmin(), 0]:g} h add up to a negative number; correct the counts"
            )
        hours, failed, entries = rows[counts > 0].T
        return Sample(hours, failed > 0, counts[counts > 0], entries)


class Exponential(msgspec.Struct, frozen=True):
    """An end of an interval is None where the data sets no bound."""

    mttf_hours: float | None
    mttf_low_hours: float
    mttf_high_hours: float | None
    failures_per_year: float | None


class WeibullCurve(msgspec.Struct, frozen=True):
    shape: float
    scale_hours: float
    mttf_hours: float
    one_year_reliability: float


class Weibull(WeibullCurve, frozen=True):
    shape_low: float | None
    shape_high: float | None
    mttf_low_hours: float | None
    mttf_high_hours: float | None
    at_shape_low: WeibullCurve | None
    at_shape_high: WeibullCurve | None


class Step(msgspec.Struct, frozen=True):
    hours: float
    at_risk: int
    failures: int
    reliability: float
    reliability_low: float
    reliability_high: float


class Fit(msgspec.Struct, frozen=True):
    disks: int
    failures: int
    disk_hours: float
    oldest_hours: float
    confidence: float
    exponential: Exponential
    weibull: Weibull | None
    product_limit: list[Step]
    warnings: list[str]


def fit(sample: Sample, confidence: float = 0.95) -> Fit:
    failures, exposure = (
        int(sample.counts[sample.failed].sum()),
        float(sample.counts @ (sample.hours - sample.entries)),
    )
    if not exposure:
        raise InputError("the disks ran for no time at all; check the column of ages")
    z = float(ndtri((1 + confidence) / 2))
    weibull = _WeibullLikelihood(sample).fit(z) if len(np.unique(sample.hours[sample.failed])) > 1 else None
    oldest, disks, warnings = float(sample.hours.max()), int(sample.counts.sum()), []
    if not weibull:
        warnings.append("The failures settle no Weibull shape; that takes failures at two or more ages.")
    elif weibull.mttf_hours > 3 * oldest:
        warnings.append(f"No disk is older than {oldest:,.0f} h, so the Weibull MTTF is an extrapolation.")
    if 0 < failures < _FEW_FAILURES:
        warnings.append(f"With fewer than {_FEW_FAILURES} failures, the intervals are rough.")
    if failures == disks:
        warnings.append(
            "Every disk in the file failed. If survivors were left out, all lifetimes come out too short."
        )
    exponential = _exponential(exposure, failures, z, confidence)
    return Fit(
        disks,
        failures,
        exposure,
        oldest,
        confidence,
        exponential,
        weibull,
        _product_limit(sample, z),
        warnings,
    )


def _exponential(exposure: float, failures: int, z: float, confidence: float) -> Exponential:
    if not failures:
        return Exponential(None, exposure / -math.log((1 - confidence) / 2), None, None)
    # Sprott: the cube root of the rate is nearly normal, even with few failures.
    mttf, spread = exposure / failures, z / (3 * math.sqrt(failures))
    return Exponential(
        mttf, mttf / (1 + spread) ** 3, mttf / (1 - spread) ** 3 if spread < 1 else None, YEAR_HOURS / mttf
    )


class _WeibullLikelihood:
    """Parameters are logarithms, and ages are shares of the oldest, so that no power overflows."""

    def __init__(self, sample: Sample) -> None:
        # A disk that was dead on arrival counts as one hour old, since no Weibull disk fails at 0.
        hours = np.where(
            sample.failed & (sample.hours == 0), min(1, sample.hours[sample.hours > 0].min()), sample.hours
        )
        self._oldest = float(hours.max())
        self._ages, self._entries, self._counts = (
            hours / self._oldest,
            sample.entries / self._oldest,
            sample.counts,
        )
        self._failures = float(sample.counts[sample.failed].sum())
        self._log_ages = float(sample.counts[sample.failed] @ np.log(self._ages[sample.failed]))

    def _log_exposure(self, shape: float) -> float:
        return math.log(max(float(self._counts @ (self._ages**shape - self._entries**shape)), 1e-300))

    def _at(self, log_shape: float, log_scale: float) -> float:
        shape = math.exp(log_shape)
        expected = math.exp(min(self._log_exposure(shape) - shape * log_scale, 200))
        return self._failures * (log_shape - shape * log_scale) + (shape - 1) * self._log_ages - expected

    def _best_log_scale(self, log_shape: float) -> float:
        shape = math.exp(log_shape)
        return (self._log_exposure(shape) - math.log(self._failures)) / shape

    def _by_shape(self, log_shape: float) -> float:
        return self._at(log_shape, self._best_log_scale(log_shape))

    def _by_mttf(self, log_mttf: float) -> float:
        return _peak(lambda log_shape: self._at(log_shape, log_mttf - math.lgamma(1 + math.exp(-log_shape))))[
            1
        ]

    def _curve(self, log_shape: float) -> WeibullCurve:
        shape, log_scale = math.exp(log_shape), self._best_log_scale(log_shape) + math.log(self._oldest)
        scale, mttf = (math.exp(min(log_scale + more, 700)) for more in (0, math.lgamma(1 + 1 / shape)))
        return WeibullCurve(
            shape, scale, mttf, math.exp(-math.exp(min(shape * (math.log(YEAR_HOURS) - log_scale), 700)))
        )

    def fit(self, z: float) -> Weibull | None:
        """An interval holds the values at which the best likelihood is within z^2 / 2 of the peak."""
        best, height = _peak(self._by_shape)
        if min(abs(best - end) for end in _LOG_SHAPES) < 1e-3:
            return None

        def end_of(profile: Callable[[float], float], start: float, limit: float) -> float | None:
            floor = height - z * z / 2
            if not profile(limit) < floor < profile(start):
                return None
            return float(brentq(lambda value: profile(value) - floor, start, limit))

        curve = self._curve(best)
        shapes = (end_of(self._by_shape, best, limit) for limit in _LOG_SHAPES)
        low, high = (None if end is None else self._curve(end) for end in shapes)
        centre = math.log(curve.mttf_hours / self._oldest)
        means = (end_of(self._by_mttf, centre, centre + reach) for reach in (-30, 30))
        shortest, longest = (None if end is None else math.exp(min(end, 600)) * self._oldest for end in means)
        return Weibull(
            **msgspec.structs.asdict(curve),
            shape_low=low.shape if low else None,
            shape_high=high.shape if high else None,
            mttf_low_hours=shortest,
            mttf_high_hours=longest,
            at_shape_low=low,
            at_shape_high=high,
        )


def _peak(height: Callable[[float], float]) -> tuple[float, float]:
    """Over the logarithm of the shape. A coarse look comes first, since far from the peak all is flat."""
    grid = np.linspace(*_LOG_SHAPES, 17)
    top = int(np.argmax([height(value) for value in grid]))
    bounds = (grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)])
    found = minimize_scalar(
        lambda value: -height(value), bounds=bounds, method="bounded", options={"xatol": 1e-9}
    )
    return float(found.x), -float(found.fun)


def _product_limit(sample: Sample, z: float) -> list[Step]:
    """Kaplan and Meier's curve, with Greenwood's variance taken on the log-log scale."""
    ages, step = np.unique(sample.hours[sample.failed], return_inverse=True)
    failures = np.bincount(step, sample.counts[sample.failed], len(ages))

    def not_before(times: Floats, counts: Floats) -> Floats:
        order = np.argsort(times)
        return np.asarray(
            np.append(np.cumsum(counts[order][::-1])[::-1], 0)[np.searchsorted(times[order], ages)]
        )

    late = sample.entries > 0
    at_risk = np.maximum(
        not_before(sample.hours, sample.counts) - not_before(sample.entries[late], sample.counts[late]),
        failures,
    )
    reliability = np.cumprod(1 - failures / at_risk)
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = np.cumsum(failures / (at_risk * (at_risk - failures)))
        stretch = np.exp(z * np.sqrt(variance) / -np.log(reliability))
    low = np.where(reliability > 0, reliability**stretch, 0)
    # Where no disk is left the variance is unknown, and the bound before it still holds.
    high = np.minimum.accumulate(np.where(reliability > 0, reliability ** (1 / stretch), 1))
    high = np.where(reliability > 0, reliability ** (1 / stretch), high)
    columns = (ages, at_risk.astype(int), failures.astype(int), reliability, low, high)
    return [Step(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]
