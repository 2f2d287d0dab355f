"""A question about reliability as users put it: for a geometry, or for a drill's result."""

from collections.abc import Callable

import msgspec

from raidemu.drill.outlook import measured_in
from raidemu.drill.result import Result
from raidemu.errors import InputError
from raidemu.layout.geometry import GEOMETRY_KEYS, Geometry, geometry_in
from raidemu.reliability.answer import Answer
from raidemu.reliability.flags import Flags
from raidemu.reliability.methods import answer
from raidemu.reliability.question import KEYS, MAX_MEMBERS, Measured, question_from
from raidemu.settings import Settings


def ask(
    given: Settings, drill: Result | None, progress: Callable[[str], None] = lambda _text: None
) -> Answer:
    Flags("", given, GEOMETRY_KEYS | KEYS)
    shape = {key: value for key, value in given.items() if key not in KEYS}
    measured, warnings = None, []
    if drill:
        geometry, measured = _drilled_geometry(drill, shape), _measured(drill)
        own = {
            warning
            for one in (drill.reliability, drill.assumed_reliability)
            if one
            for warning in one.warnings
        }
        warnings = [f"From the drill: {warning}" for warning in drill.warnings if warning not in own]
    elif "layout" in shape:
        geometry = geometry_in(Flags("", shape, GEOMETRY_KEYS), most_members=MAX_MEMBERS)
    else:
        raise InputError("name the array with --layout, such as raid6:8+2, or a drill's result with --from")
    found = answer(
        question_from({key: value for key, value in given.items() if key in KEYS}, geometry, measured),
        progress,
    )
    return msgspec.structs.replace(found, warnings=[*found.warnings, *warnings])


def _measured(drill: Result) -> Measured:
    if measured := measured_in(drill):
        return measured
    if drill.rebuild_seconds is None and drill.reorganise_seconds is None:
        raise InputError("no rebuild finished in that drill; drill again with a fault and a spare")
    raise InputError(
        "that drill has no rebuild time for whole disks; drill again with a disk model or disk.capacity"
    )


def _drilled_geometry(drill: Result, changes: Settings) -> Geometry:
    if changes.keys() - {"groups", "strings"}:
        raise InputError(
            "the drill gives the geometry; with --from, only --groups, --spares and --strings can change"
        )
    array = drill.scenario["array"]
    shape, devices = (
        {key: value for key, value in array.items() if key in GEOMETRY_KEYS},
        array.get("device", []),
    )
    drilled = geometry_in(Flags("", shape, GEOMETRY_KEYS), len(devices) if isinstance(devices, list) else 1)
    size = {"members": drilled.slots}
    if (
        "groups" in changes
        and (groups := Flags("", changes, GEOMETRY_KEYS).integer("groups", 1, MAX_MEMBERS)) != drilled.groups
    ):
        if drilled.disklets > 1 or drilled.distributed_spares:
            raise InputError(
                "a declustered rebuild depends on the number of groups; leave out --groups, or drill again"
            )
        size = {"groups": groups}
    shape |= changes | {"layout": drilled.spelled, "members": None, "groups": None} | size
    return geometry_in(Flags("", shape, GEOMETRY_KEYS), most_members=MAX_MEMBERS)
