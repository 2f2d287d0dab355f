"""A result in words and table cells, for the terminal and the report alike."""

from collections.abc import Callable, Sequence

from raidemu.drill.result import PHASES, TIMED, Result, Verdict
from raidemu.reliability.answer import Answer
from raidemu.reliability.wording import heading
from raidemu.units import format_duration, format_rate, format_size

Rows = list[list[str]]
SMALL_REQUEST_BYTES = 65536
Format = Callable[[float], str]


def format_count(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def counts_requests(results: Sequence[Result]) -> bool:
    """Whether requests are so small that their number says more than their bytes."""
    phases = [phase for result in results for phase in result.phases.values()]
    return all(
        (phase.bytes_per_second or 0) < SMALL_REQUEST_BYTES * phase.iops for phase in phases if phase.iops
    )


def format_hours(hours: float) -> str:
    return f"{hours:.1f} h" if hours >= 10 else f"{hours:.3g} h"


def value_of(result: Result, key: str) -> float | None:
    """`key` is as in `intervals`: `rebuild_hours`, or `phases.degraded.iops`."""
    *path, name = key.split(".")
    value: float | None = getattr(result.phases[path[1]] if path else result, name)
    return value


def figure(result: Result, key: str, spell: Format) -> str:
    """A mean, with half the width of its 95% interval as a share of it."""
    value = value_of(result, key)
    if value is None:
        return "-"
    share = (result.intervals[key][1] - value) / value if value and key in result.intervals else 0
    return spell(value) + (
        "" if share < 0.0005 else f" \N{PLUS-MINUS SIGN}{share:.{1 if share < 0.1 else 0}%}"
    )


def verdict_line(result: Result) -> str:
    alike = [trial for trial in result.trials if trial.verdict is result.verdict]
    where = f" in {len(alike)} of {len(result.trials)} trials" * (len(result.trials) > 1)
    return {
        Verdict.SURVIVED: f"Survived{where}: every read was right, and so were all "
        f"{format_size(result.verified_bytes)} at the end.",
        Verdict.UNVERIFIED: f"Unverified{where}: no loss showed, but no byte was checked (data = false).",
        Verdict.DATA_LOSS: f"Data loss{where}: {'up to ' * (len(alike) > 1)}"
        f"{format_size(max(trial.lost_bytes for trial in alike))} cannot be read.",
        Verdict.SILENT_CORRUPTION: f"Silent corruption{where}: reads returned wrong bytes without an error.",
    }[result.verdict]


def setting_line(result: Result) -> str:
    scenario = result.scenario
    model = scenario["disk"]["model"]
    disks = "no disk model" if model == "none" else f"{model} model"
    trials = f", means of {len(result.trials)} trials with 95% intervals" * (len(result.trials) > 1)
    return (
        f"{scenario['array']['layout']}, {len(result.members)} members of "
        f"{format_size(result.member_bytes)}, "
        f"{disks}, {str(scenario['clock']).lower()} clock{trials}"
    )


def measured_heading(result: Result) -> str:
    return f"Measured on members of {format_size(result.member_bytes)}"


def projected_heading(result: Result) -> str:
    capacity = result.capacity_bytes or 0
    power = min((len(str(capacity)) - 1) // 3, 5)
    return f"Projected to disks of {capacity / 1000**power:.4g} {('', 'K', 'M', 'G', 'T', 'P')[power]}B"


def _time_rows(result: Result, unit: str, spell: Format) -> Rows:
    keys = {caption: f"{kind}_{unit}" for kind, caption in TIMED.items()}
    return [
        [caption, figure(result, key, spell)]
        for caption, key in keys.items()
        if value_of(result, key) is not None
    ]


def measured_rows(result: Result) -> Rows:
    return _time_rows(result, "seconds", format_duration)


def projected_rows(result: Result) -> Rows:
    delay = f", with the delay of {format_duration(result.delay_seconds)}" * bool(result.delay_seconds)
    rate = [
        "repair rate",
        figure(result, "repair_rate_per_hour", lambda rate: f"{rate:.3g} per hour") + delay,
    ]
    return _time_rows(result, "hours", format_hours) + [rate] * (result.rebuild_hours is not None)


def outlooks(result: Result) -> list[tuple[str, Answer]]:
    """Each with its heading."""
    answers = {"drill's": result.reliability, "assumed": result.assumed_reliability}
    return [
        (
            f"{heading(one)}, with the {kind} times and an MTTF of {one.inputs['mttf_hours']:,.0f} h",
            one,
        )
        for kind, one in answers.items()
        if one
    ]


def phase_rows(result: Result) -> Rows:
    """With a heading."""
    columns: dict[str, tuple[str, Format]] = {"length": ("seconds", format_duration)}
    if any(phase.requests for phase in result.phases.values()):
        columns |= {
            "IOPS": ("iops", format_count),
            "throughput": ("bytes_per_second", format_rate),
            "median latency": ("latency_p50_seconds", format_duration),
            "99th percentile": ("latency_p99_seconds", format_duration),
        }
    rows = [
        [name, *(figure(result, f"phases.{name}.{key}", spell) for key, spell in columns.values())]
        for name in PHASES
        if result.phases[name].seconds
    ]
    return [["phase", *columns], *rows]


def member_rows(result: Result) -> Rows:
    """With a heading."""
    phases = [
        name for name in PHASES if any(one.phases[name].busy_fraction is not None for one in result.members)
    ]
    rows = [["member", "reads", "writes", "read", "written", *(f"busy, {name}" for name in phases)]]
    for member in result.members:
        work = member.phases.values()
        rows.append(
            [
                str(member.id),
                f"{sum(one.reads for one in work):,.0f}",
                f"{sum(one.writes for one in work):,.0f}",
                format_size(sum(one.read_bytes for one in work)),
                format_size(sum(one.written_bytes for one in work)),
                *(f"{member.phases[name].busy_fraction or 0:.0%}" for name in phases),
            ]
        )
    return rows
