"""Markov chains whose state is the number of failed members, with the layout's own fatal patterns.

If a share s(k) of all sets of k members is safe, the next failure from a safe set of k keeps the data
with probability s(k+1) / s(k). Without repair that is exact. With repair it takes all safe sets of one
size to be equally likely, which holds as closely as repairs are quick.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import msgspec

from raidemu.errors import InputError
from raidemu.layout.fatal import FatalCount, each_fatal_count
from raidemu.layout.geometry import Geometry
from raidemu.layout.layout import planner_for
from raidemu.reliability import assumptions
from raidemu.reliability.answer import (
    TOO_SAFE,
    DoesNotFitError,
    Figures,
    Findings,
    constant_rate_figures,
    spanned,
    time_of,
)
from raidemu.reliability.chain import LOSS, Chain, Transition
from raidemu.reliability.question import Question
from raidemu.reliability.structure import independent_parts, layout_of

MOST_STATES = 256
_SETTLED = 1e-4
"""A chain is deep enough once a further state changes no figure by this share."""
_ROUGH = 1.25
_LONGEST_HOURS = 1e250


@dataclass(frozen=True)
class _Model:
    question: Question
    members: int
    copies: int
    shares: Sequence[Fraction]
    """The fatal share of the patterns of 0, 1, 2... failures. Any more failures are fatal."""
    repair_hours: float

    def chain(self) -> Chain:
        """Its unit of time is the MTTF."""
        question, shares = self.question, [*self.shares, Fraction(1)]
        repair = question.lifetime.mttf_hours / self.repair_hours
        transitions: list[Transition] = []
        for down, (share, following) in enumerate(itertools.pairwise(shares)):
            # The papers use the plain share, which counts again the patterns that were fatal before.
            fatal = following if question.cut_off else max(following - share, Fraction(0)) / (1 - share)
            working = self.members - down
            transitions += [
                (down, down + 1, float(1 - fatal) * working),
                (down, LOSS, float(fatal) * working),
            ]
            if question.rebuild_at == 1:
                transitions.append((down, down - 1, down * repair))
            elif down >= question.rebuild_at:
                transitions.append((down, 0, repair))
            if fatal == 1:
                break
        return Chain(transitions)

    def figures(self) -> Figures:
        if self.question.cut_off:
            return constant_rate_figures(self.question, _mean_hours(self.question, self.chain()))
        return _figures(self.question, self.chain(), self.copies)


def solve(question: Question) -> Findings:
    _check_fit(question)
    if question.reorganise_hours is not None:
        return _reorganising(question, question.reorganise_hours)
    # A threshold, like the papers' chains, counts the failures of the whole array.
    whole = question.cut_off or question.rebuild_at > 1
    part, copies = (question.geometry, 1) if whole else independent_parts(question.geometry)
    model = _Model(question, part.slots, copies, (), question.repair_hours)
    if question.cut_off:
        counts = list(itertools.islice(_counts(part), question.cut_off - 1))
        note = (
            f"As in the papers, any {question.cut_off} failures count as fatal and data is lost at a "
            "constant "
            "rate. That overstates the risk."
        )
    else:
        counts = _deep_enough(model, part)
        separate = f" in each of {copies:,} independent groups" * (copies > 1)
        note = f"The chain counts failed members{separate}, with the layout's own fatal patterns."
    figures = replace(model, shares=_shares(counts)).figures()
    quick, slow = assumptions.repair_interval(question)
    hopeful = replace(model, shares=_shares(counts, lambda count: count.fatal_low))
    gloomy = replace(model, shares=_shares(counts, lambda count: count.fatal_high))
    notes, warnings = [note], []
    if question.delay_hours:
        notes.append("The delay and the rebuild count as one exponential time.")
        shortest = min(question.mission_hours, figures.lifespan_hours or 0)
        if question.rebuild_hours < 10 * question.delay_hours and shortest < 20 * question.repair_hours:
            warnings.append(
                "Over a few repair times, as here, the chain understates the risk of a fixed delay."
            )
    if sampled := [count.count for count in counts if not count.exact]:
        notes.append(f"The fatal patterns of {sampled[0]} or more failures were sampled, not counted.")
        if gloomy.figures().loss_probability > _ROUGH * hopeful.figures().loss_probability:
            warnings.append("Few fatal patterns came up in the sample, so the interval is wide.")
    ends = (replace(hopeful, repair_hours=quick).figures(), replace(gloomy, repair_hours=slow).figures())
    return Findings(figures, notes, spanned(*ends), warnings)


def _check_fit(question: Question) -> None:
    assumptions.refuse_simulated_effects(question)
    if question.has_strings:
        raise DoesNotFitError("it has no string failures")
    if question.delivery_hours:
        raise DoesNotFitError("it has no wait for delivery")
    if not question.lifetime.is_exponential and (question.is_repaired or question.reorganise_hours):
        raise DoesNotFitError("with repairs it needs exponential lifetimes")
    if question.cut_off and question.rebuild_at > 1:
        raise DoesNotFitError("the papers' --cut-off chains repair at once")


@functools.lru_cache(maxsize=16)
def _counted(geometry: Geometry) -> tuple[list[FatalCount], Iterator[FatalCount]]:
    plain = msgspec.structs.replace(geometry, spares=0)
    return [], each_fatal_count(layout_of(plain), hasty_from=planner_for(plain).code.tolerance + 3)


def _counts(geometry: Geometry) -> Iterator[FatalCount]:
    """Each is counted only once, however many questions need it."""
    known, further = _counted(geometry)
    for index in range(geometry.slots):
        if index == len(known):
            known.append(next(further))
        yield known[index]


def _shares(
    counts: Sequence[FatalCount], fatal: Callable[[FatalCount], int] = lambda count: count.fatal
) -> list[Fraction]:
    """A true share never falls as failures are added; a sampled one might."""
    return list(
        itertools.accumulate([Fraction(0), *(Fraction(fatal(one), one.patterns) for one in counts)], max)
    )


def _deep_enough(model: _Model, part: Geometry) -> list[FatalCount]:
    counts: list[FatalCount] = []
    before = (0.0, 0.0)
    for count in _counts(part):
        counts.append(count)
        if count.fatal == count.patterns:
            break
        if count.count > MOST_STATES:
            raise DoesNotFitError(f"its chain would need more than {MOST_STATES} states")
        if count.fatal and count.count >= model.question.rebuild_at:
            # Each further state lowers the risk towards its true value.
            chain, lifetime = replace(model, shares=_shares(counts)).chain(), model.question.lifetime
            after = (
                chain.mean_time(),
                chain.loss_probability(lifetime.cumulative_hazard(model.question.mission_hours)),
            )
            if all(math.isclose(*pair, rel_tol=_SETTLED) for pair in zip(before, after, strict=True)):
                break
            before = after
    return counts


def _mean_hours(question: Question, chain: Chain) -> float:
    hours = chain.mean_time() * question.lifetime.mttf_hours
    if not hours < _LONGEST_HOURS:
        raise InputError(TOO_SAFE)
    return hours


def _figures(question: Question, chain: Chain, copies: int) -> Figures:
    """Without repair, any lifetime is an exponential one on another scale of time: its cumulative hazard."""

    def loss_by(hours: float) -> float:
        one = chain.loss_probability(question.lifetime.cumulative_hazard(hours))
        return -math.expm1(copies * math.log1p(-one)) if one < 1 else 1.0

    mttdl = _mean_hours(question, chain)
    if copies > 1 or not question.lifetime.is_exponential:
        mttdl = _mean_of(loss_by, time_of(0.5, loss_by, mttdl / copies))
    return Figures(mttdl, loss_by(question.mission_hours), time_of(10**-question.nines, loss_by, mttdl))


def _mean_of(loss_by: Callable[[float], float], median_hours: float) -> float:
    """The integral of the reliability, over the logarithm of time."""
    from scipy.integrate import quad

    def kept(log_ratio: float) -> float:
        return math.exp(log_ratio) * (1 - loss_by(median_hours * math.exp(log_ratio)))

    end = math.log(time_of(1 - 1e-12, loss_by, median_hours) / median_hours)
    return median_hours * sum(
        float(quad(kept, *part, epsabs=1e-7, full_output=1)[0]) for part in ((-20, 0), (0, end))
    )


def _reorganising(question: Question, hours: float) -> Findings:
    """Pâris and Schwarz, "On the Possibility of Small, Service-Free Disk-Based Storage Systems"."""
    part, copies = independent_parts(question.geometry)
    if (part.slots, copies) != (2, 2) or not planner_for(part).code.is_replication:
        raise DoesNotFitError("--reorganise-time is for two mirrored pairs, such as raid10:4")
    if question.is_repaired:
        raise DoesNotFitError("--reorganise-time is for an array that is never repaired")
    transitions: list[Transition] = [("pairs", "changing" if hours else "parity", 4)]
    if hours:
        transitions += [
            ("changing", "parity", question.lifetime.mttf_hours / hours),
            ("changing", "bare", 2),
            ("changing", LOSS, 1),
        ]
    transitions += [("parity", "bare", 3), ("bare", LOSS, 2)]
    note = "Until that ends, the loss of the lone copy is fatal; afterwards any second failure is survived."
    return Findings(_figures(question, Chain(transitions), 1), [note])
