"""A scenario: its keys, their defaults and their checks. docs/drills.md is the reference."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from raidemu.array.create import new_spec
from raidemu.array.options import Options, parse_cache, parse_error_limits, parse_timeout
from raidemu.array.policy import check_policy
from raidemu.array.record import Consistency, Policy, Spec, layout_of
from raidemu.array.throttle import Throttle
from raidemu.drill import outlook
from raidemu.drill.script import ADD, ScriptedFault, faults_from
from raidemu.drill.workloads import Workload, workload_from
from raidemu.errors import InputError
from raidemu.layout.geometry import GEOMETRY_KEYS, Geometry, geometry_in
from raidemu.members.disks import Disk, disk_from
from raidemu.settings import Settings, Table
from raidemu.units import format_size, parse_duration, parse_rate, parse_size

MAX_TRIALS = 1000
MAX_SECONDS = 30 * 86400

TOP = {
    "title": None,
    "seed": 1,
    "clock": "virtual",
    "trials": 1,
    "duration": None,
    **dict.fromkeys(("array", "disk", "workload", "rebuild", "reliability", "fault", "vary")),
}
ARRAY = {
    **GEOMETRY_KEYS,
    "member_size": "256MiB",
    "consistency": "bitmap",
    "sector_size": None,
    "rebuild_at": 1,
    "reorganise": False,
    "cache": "none",
    "data": True,
    "device": None,
    "force": False,
}
REBUILD = {"delay": "0s", "max_rate": "none", "min_rate": None, "timeout": "10s", "error_limit": "2/1h,4/1d"}


@dataclass(frozen=True)
class Scenario:
    settings: Settings
    """As a scenario file would give them, with the defaults filled in."""
    title: str
    seed: int
    virtual: bool
    trials: int
    duration_seconds: float | None
    geometry: Geometry
    member_bytes: int
    consistency: Consistency
    sector_bytes: int | None
    policy: Policy
    data: bool
    devices: tuple[Path, ...]
    force: bool
    disk: Disk
    workload: Workload | None
    options: Options
    faults: tuple[ScriptedFault, ...]

    @property
    def members(self) -> int:
        """With the fresh ones that the script adds. On devices it has only the spares."""
        return self.geometry.members + sum(fault.new_members for fault in self.faults) * (not self.devices)

    def spec(self) -> Spec:
        return new_spec(self.geometry, self.member_bytes, self.consistency, self.sector_bytes or 512)


def scenario_from(given: Settings, source: Path) -> Scenario:
    """Relative paths count from the directory of `source`, the scenario's file."""
    top = Table("", given, TOP)
    array, rebuild = (
        Table("array", given.get("array", {}), ARRAY),
        Table("rebuild", given.get("rebuild", {}), REBUILD),
    )
    home = source.absolute().parent
    listed = array.values.get("device", [])
    devices = tuple(home / str(path) for path in (listed if isinstance(listed, list) else [listed]))
    disk = disk_from(given.get("disk", {}), "none" if devices else "hdd")

    try:
        geometry = geometry_in(array, len(devices))
    except InputError as error:
        raise _in_scenario_words(error) from None
    consistency = Consistency(array.word("consistency", (mode.value for mode in Consistency)))
    member_bytes, sector_bytes = (
        array.parsed("member_size", parse_size),
        array.optional("sector_size", parse_size),
    )
    policy = Policy(array.integer("rebuild_at", 1, 1024), array.flag("reorganise"))
    try:
        spec = new_spec(geometry, member_bytes, consistency, sector_bytes or 512)
        check_policy(policy, layout_of(spec), layout_of(spec))
    except InputError as error:
        raise _in_scenario_words(error) from None
    try:
        reliability = outlook.settings_from(given.get("reliability", {}), geometry)
    except InputError as error:
        raise _in_scenario_words(error, "reliability") from None
    workload, workload_settings = workload_from(given.get("workload"), home, layout_of(spec).size_bytes)
    duration = top.optional("duration", parse_duration)
    if duration is not None and not 0 < duration <= MAX_SECONDS:
        raise top.refuse("duration", "it must be above 0 and at most 30d")
    faults, fault_settings = faults_from(given.get("fault", []), spec, duration)

    sections = {
        "array": array.values,
        "disk": disk.settings,
        "workload": workload_settings,
        "rebuild": rebuild.values,
        "reliability": reliability,
    }
    settings = top.values | sections | {"fault": fault_settings}
    scenario = Scenario(
        settings={key: value for key, value in settings.items() if value is not None and key != "vary"},
        title=top.text("title") if "title" in top else source.stem,
        seed=top.integer("seed", 0, 2**63 - 1),
        virtual=top.word("clock", ("virtual", "real")) == "virtual",
        trials=top.integer("trials", 1, MAX_TRIALS),
        duration_seconds=duration,
        geometry=geometry,
        member_bytes=spec.member_bytes,
        consistency=consistency,
        sector_bytes=sector_bytes,
        policy=policy,
        data=array.flag("data"),
        devices=devices,
        force=array.flag("force"),
        disk=disk,
        workload=workload,
        options=_options(array, rebuild),
        faults=faults,
    )
    _check_together(scenario, spec)
    return scenario


def _in_scenario_words(error: InputError, section: str = "array") -> InputError:
    """Turn `--stripe-unit` into `array.stripe_unit`."""
    return InputError(
        re.sub(r"--([a-z-]+)", lambda flag: f"{section}.{flag[1].replace('-', '_')}", str(error))
    )


def _options(array: Table, rebuild: Table) -> Options:
    options = Options(
        force=True,
        cache_bytes=array.parsed("cache", parse_cache),
        max_rate=rebuild.parsed("max_rate", parse_rate),
        min_rate=rebuild.optional("min_rate", parse_rate),
        timeout_seconds=rebuild.parsed("timeout", parse_timeout),
        error_limits=rebuild.parsed("error_limit", parse_error_limits),
        rebuild_delay_seconds=rebuild.parsed("delay", parse_duration),
    )
    if options.rebuild_delay_seconds > MAX_SECONDS:
        raise rebuild.refuse("delay", "it must be at most 30d")
    try:
        Throttle(0, None).change(options.max_rate, options.min_rate)
    except InputError as error:
        raise _in_scenario_words(error, "rebuild") from None
    return options


def memory_needed(scenario: Scenario) -> int:
    """For the checker's copy of the volume, and for members that are not files."""
    if not scenario.data:
        return 0
    members = scenario.member_bytes * scenario.members * scenario.virtual
    return members + layout_of(scenario.spec()).size_bytes


def memory_allowed() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") * 6 // 10


def _check_together(scenario: Scenario, spec: Spec) -> None:
    workload, capacity = scenario.workload, scenario.disk.capacity_bytes
    endless = workload is not None and not workload.is_finite
    saturating = workload is not None and workload.is_saturating
    if scenario.virtual and (scenario.devices or (workload and workload.command)):
        raise InputError(
            f'{"array.device" if scenario.devices else "workload.command"} needs clock = "real"; set it'
        )
    if scenario.devices and any(fault.request.kind == ADD for fault in scenario.faults):
        raise InputError(
            'kind = "add" makes a fresh file, which an array on devices does not take; use array.spares'
        )
    if workload and workload.command and not scenario.data:
        raise InputError("workload.command needs members that keep their bytes; set array.data = true")
    if scenario.virtual and scenario.disk.mechanism is None and saturating:
        raise InputError(
            'with disk.model = "none" no virtual time would pass; choose a model, or clock = "real"'
        )
    if endless and scenario.options.min_rate == 0 and scenario.duration_seconds is None:
        raise InputError(
            "with rebuild.min_rate = 0 a rebuild under load may never end; raise it, or set a duration"
        )
    if capacity is not None and capacity < spec.member_bytes:
        raise InputError(
            f"a member of {format_size(spec.member_bytes)} cannot stand for a disk of "
            f"{format_size(capacity)}; "
            "lower array.member_size or raise disk.capacity"
        )
    if memory_needed(scenario) > memory_allowed():
        raise InputError(
            f"verifying this array takes {format_size(memory_needed(scenario))} of memory, and "
            f"{format_size(memory_allowed())} may be used; lower array.member_size, or set array.data = false"
        )
