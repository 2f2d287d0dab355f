"""From a drill's rebuild times to the array's reliability."""

import dataclasses
from collections.abc import Callable

import msgspec

from raidemu.drill.result import Result
from raidemu.drill.script import HARDEN
from raidemu.errors import InputError
from raidemu.layout.families import MAX_MEMBERS
from raidemu.layout.geometry import Geometry
from raidemu.layout.layout import planner_for
from raidemu.reliability.answer import Answer
from raidemu.reliability.flags import Flags
from raidemu.reliability.methods import answer
from raidemu.reliability.question import KEYS, Measured, Question, question_from
from raidemu.settings import Settings

RELIABILITY: Settings = {
    **{key: None for key in KEYS if key not in ("rebuild_time", "capacity")},
    "assumed_rebuild_time": None,
}
_DEFAULT_MTTF = "1000000h"
_ANY_MEASUREMENT = Measured((1.0,), None, 0, 1)


def settings_from(given: object, geometry: Geometry) -> Settings:
    """The [reliability] table, checked. Errors name keys as options."""
    table = Flags("reliability", given, RELIABILITY)
    has_own_rates = any(table.says("lifetime", kind) for kind in ("idema", "hmm3", "hmm4"))
    settings = ({} if has_own_rates else {"mttf": _DEFAULT_MTTF}) | table.values
    _questions(settings, geometry, _ANY_MEASUREMENT)
    return settings


def measured_in(result: Result) -> Measured | None:
    hours = tuple(trial.rebuild_hours for trial in result.trials if trial.rebuild_hours)
    interval = result.intervals.get("rebuild_hours")
    if not hours and not result.reorganise_hours:
        return None
    array = {"rebuild_at": result.scenario["array"].get("rebuild_at", 1)}
    rebuild_at = Flags("", array, array).integer("rebuild_at", 1, MAX_MEMBERS)
    return Measured(
        hours,
        interval,
        result.delay_seconds / 3600,
        result.capacity_bytes,
        rebuild_at,
        result.reorganise_hours,
    )


def with_outlook(result: Result, geometry: Geometry, progress: Callable[[str], None]) -> Result:
    """A model that does not fit must not cost the measurements, so that is only a warning.

    An array that changed its layout has no one reliability, and gets none.
    """
    if not (measured := measured_in(result)) or any(
        fault.kind == HARDEN for fault in result.trials[0].faults
    ):
        return result
    try:
        answers: list[Answer | None] = [
            answer(question, progress) if question else None
            for question in _questions(result.scenario["reliability"], geometry, measured)
        ]
    except InputError as error:
        return msgspec.structs.replace(
            result, warnings=[*result.warnings, f"There is no reliability figure: {error}."]
        )
    warnings = [warning for one in answers if one for warning in one.warnings]
    return msgspec.structs.replace(
        result, reliability=answers[0], assumed_reliability=answers[1], warnings=[*result.warnings, *warnings]
    )


def _questions(
    settings: Settings, geometry: Geometry, measured: Measured
) -> tuple[Question, Question | None]:
    """The second is the disklet paper's: k disklets rebuild k times as fast, and the chain is cut off."""
    own = question_from({key: value for key, value in settings.items() if key in KEYS}, geometry, measured)
    hours = Flags("", settings, RELIABILITY).hours("assumed_rebuild_time", 0)
    if not hours:
        return own, None
    bare = msgspec.structs.replace(
        geometry, slots=geometry.slots - geometry.distributed_spares, distributed_spares=0, spares=0
    )
    paper = {
        "mttf": f"{own.lifetime.mttf_hours:f}h",
        "rebuild_time": f"{hours / geometry.disklets:.9f}h",
        "cut_off": planner_for(geometry).code.tolerance + 2,
        "method": "markov",
    }
    return own, dataclasses.replace(
        question_from(paper, bare), mission_hours=own.mission_hours, nines=own.nines
    )
