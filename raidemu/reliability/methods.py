"""Choosing a method that fits a question."""

import dataclasses
import importlib
from collections.abc import Callable

from raidemu.errors import InputError
from raidemu.reliability.answer import TOO_SAFE, Answer, DoesNotFitError, Findings, nines_of
from raidemu.reliability.assumptions import stated
from raidemu.reliability.question import Question

_BY_PREFERENCE = ("markov", "formula", "simulate")
_SMALLEST_PROBABILITY = 1e-300


def answer(question: Question, progress: Callable[[str], None] = lambda _text: None) -> Answer:
    """Unless the question names one, the first method that fits without a warning answers."""
    objections, answers = {}, []
    for method in [question.method] if question.method else _BY_PREFERENCE:
        try:
            answers.append(_by(method, question, progress))
        except DoesNotFitError as objection:
            objections[method] = objection
            continue
        if not answers[-1].warnings:
            return answers[-1]
    if answers:
        return min(answers, key=_vagueness)
    if question.method:
        raise InputError(
            f"--method {question.method} does not fit, because {objections[question.method]}; "
            "leave out --method, and one that fits is chosen"
        )
    raise InputError("no method fits: " + "; ".join(f"for {name}, {why}" for name, why in objections.items()))


def _vagueness(found: Answer) -> float:
    low, high = found.intervals.get("nines", (0, 0))
    return high - low + 1000 * found.is_bound


def _by(method: str, question: Question, progress: Callable[[str], None]) -> Answer:
    if question.is_repaired and not question.distribution:
        drawn = method == "simulate" and question.measured
        question = dataclasses.replace(question, distribution="trials" if drawn else "exponential")
    # Only what is asked for is loaded: the simulator brings a compiler along.
    module = importlib.import_module(f"raidemu.reliability.{method}")
    found: Findings = module.solve(question, progress) if method == "simulate" else module.solve(question)
    probability, intervals = found.figures.loss_probability, dict(found.intervals)
    if probability < _SMALLEST_PROBABILITY:
        raise InputError(TOO_SAFE)
    low, high = intervals.get("loss_probability", (0, 0))
    if low:
        intervals["nines"] = (nines_of(high), nines_of(low))
    return Answer(
        method=method,
        mttdl_hours=found.figures.mttdl_hours,
        loss_probability=probability,
        nines=nines_of(probability),
        lifespan_hours=found.figures.lifespan_hours,
        is_bound=found.is_bound,
        intervals=intervals,
        histories=found.histories,
        assumptions=[*found.assumptions, *stated(question)],
        warnings=found.warnings,
        inputs=question.inputs(),
    )
