"""The files of a drill: result.json, series.csv and report.html."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import msgspec

from raidemu.drill import wording
from raidemu.drill.result import RESULT_VERSION, Result, Sample
from raidemu.drill.run import Outcome, run_drill
from raidemu.drill.scenario import Scenario
from raidemu.drill.script import ADD, HARDEN
from raidemu.errors import InputError
from raidemu.reliability.wording import rows as reliability_rows
from raidemu.settings import Settings, read_text
from raidemu.units import GIB, format_duration

_MOST_EVENTS = 200
_MOST_RESULT_BYTES = 2 * GIB
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2128; background: #fff }
body { max-width: 62em; margin: 2em auto; padding: 0 1em }
h1 { margin-bottom: 0 }
h2 { font-size: 1.1em; margin: 1.6em 0 .4em }
pre { background: #f5f6f8; padding: 1em; overflow-x: auto }
svg { max-width: 100%; height: auto }
svg text { font-family: system-ui, sans-serif !important }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .4em 0 }
th, td { padding: .25em 0 .25em 1.2em; text-align: right; border-bottom: 1px solid #e3e6ea }
td span { white-space: nowrap }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
.prose td, .prose span { text-align: left; white-space: normal }
.wide { overflow-x: auto }
.dim { color: #59636e; margin-top: .2em }
.verdict, .warning { padding: .6em .9em; border-left: 4px solid; margin: .6em 0 }
.survived { background: #e4f3e2; border-color: #2c7a2c }
.unverified { background: #eef1f4; border-color: #59636e }
.data_loss, .silent_corruption { background: #fde3dc; border-color: #c0281c }
.warning { background: #fdf1cf; border-color: #b98900 }
"""


class _Versioned(msgspec.Struct):
    version: int


def prepare_directory(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is not a directory; name one with --out")
    out.mkdir(parents=True, exist_ok=True)
    # Find out now, and not after the run, whether anything can be written here.
    write_whole(out / ".probe", "")
    (out / ".probe").unlink()


def write_whole(path: Path, text: str) -> None:
    """An interrupted run leaves the old file or the new one."""
    partial = path.with_name(f"{path.name}.partial")
    partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")
    partial.replace(path)


def to_json(value: object) -> str:
    return json.dumps(msgspec.to_builtins(value), indent=2) + "\n"


def to_csv(rows: Iterable[Sequence[object]]) -> str:
    def inert(cell: object) -> object:
        """A spreadsheet would run such text as a formula."""
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([inert(cell) for cell in row] for row in rows)
    return text.getvalue()


def to_toml(settings: Settings) -> str:
    def lines(table: Settings) -> list[str]:
        plain = {key: value for key, value in table.items() if not isinstance(value, dict) and key != "fault"}
        return [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in plain.items()]

    blocks = [lines(settings)]
    blocks += [[f"[{name}]", *lines(table)] for name, table in settings.items() if isinstance(table, dict)]
    blocks += [["[[fault]]", *lines(fault)] for fault in settings.get("fault", ())]
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def table(rows: wording.Rows, *, heading: bool = True, style: str = "") -> str:
    def line(row: list[str], tag: str) -> str:
        # A narrow page may break a cell before its interval, but not between a number and its unit.
        parts = (re.split(" (?=\N{PLUS-MINUS SIGN})", cell) for cell in row)
        cells = (" ".join(f"<span>{escape(part)}</span>" for part in cell) for cell in parts)
        return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in cells) + "</tr>"

    lines = [line(row, "th" if heading and not index else "td") for index, row in enumerate(rows)]
    return f'<div class="wide"><table class="{style}">{"".join(lines)}</table></div>' if rows else ""


def block(text: str, tag: str = "p", style: str = "") -> str:
    return f'<{tag} class="{style}">{escape(text)}</{tag}>'


def page(title: str, parts: Iterable[str]) -> str:
    lines = [
        "<!doctype html>",
        '<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>",
        block(title, "h1"),
        *parts,
        "</body></html>\n",
    ]
    return "\n".join(lines)


def run_into(scenario: Scenario, out: Path, progress: Callable[[str], None] = lambda _text: None) -> Result:
    prepare_directory(out)
    # If this run fails, the files of an earlier one must not pass for its own.
    for name in ("result.json", "series.csv", "report.html", "command.log"):
        (out / name).unlink(missing_ok=True)
    write_drill(outcome := run_drill(scenario, out, progress), out)
    return outcome.result


def write_drill(outcome: Outcome, out: Path) -> None:
    """result.json comes last, so that it vouches for the others."""
    result, series = outcome
    write_whole(out / "series.csv", to_csv([Sample.__struct_fields__, *map(msgspec.structs.astuple, series)]))
    write_whole(out / "report.html", _report(result, series))
    write_whole(out / "result.json", to_json(result))


def load_result(path: Path) -> Result:
    """From result.json, or from its directory."""
    path = path / "result.json" if path.is_dir() else path
    try:
        stored = json.loads(read_text(path, _MOST_RESULT_BYTES))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a drill's result.json ({error}); run the drill again") from None
    return result_from(stored, str(path))


def result_from(stored: Any, name: str) -> Result:
    try:
        version = msgspec.convert(stored, _Versioned).version
        if version > RESULT_VERSION:
            raise InputError(f"{name} has format {version}, which is from a later release; upgrade raidemu")
        if "points" in stored:
            raise InputError(f"{name} is a sweep's; name the result.json of one of its points")
        return msgspec.convert(stored, Result)
    except msgspec.ValidationError as error:
        raise InputError(f"{name} is not a drill's result ({error}); run the drill again") from None


def read_result(path: Path) -> Result | None:
    """None unless the file holds a whole result that this release can read."""
    try:
        return load_result(path)
    except InputError:
        return None


def assumptions(lines: Iterable[str]) -> str:
    return f'<ul class="dim">{"".join(f"<li>{escape(line)}</li>" for line in lines)}</ul>'


def _report(result: Result, series: list[Sample]) -> str:
    from raidemu.drill.plots import fault_name, timeline

    # The trial to show is the first with the worst verdict.
    number, trial = next(entry for entry in enumerate(result.trials) if entry[1].verdict is result.verdict)
    which = f", trial {number + 1} of {len(result.trials)}" * (len(result.trials) > 1)
    samples = [sample for sample in series if sample.trial == number]
    events = [
        (fault.at_seconds, f"{'scripted' if fault.kind in (ADD, HARDEN) else 'injected'} {fault_name(fault)}")
        for fault in trial.faults
    ]
    events = sorted(
        events + [(event.at_seconds, event.message) for event in trial.events], key=lambda event: event[0]
    )
    parts = [
        block(wording.setting_line(result), style="dim"),
        block(wording.verdict_line(result), style=f"verdict {result.verdict.value}"),
        *(block(warning, style="warning") for warning in result.warnings),
        block(wording.measured_heading(result), "h2"),
        table(wording.measured_rows(result), heading=False, style="prose"),
        table(wording.phase_rows(result)),
    ]
    if projected := wording.projected_rows(result):
        parts += [
            block(wording.projected_heading(result), "h2"),
            table(projected, heading=False, style="prose"),
        ]
    for title, answer in wording.outlooks(result):
        parts += [
            block(title, "h2"),
            table(reliability_rows(answer), heading=False, style="prose"),
            assumptions(answer.assumptions),
        ]
    parts += [block(f"Timeline{which}", "h2"), timeline(trial, samples) if samples else ""]
    if events:
        rows = [[format_duration(at), message] for at, message in events[:_MOST_EVENTS]]
        rows += [["", "result.json has the rest"]] * (len(events) > _MOST_EVENTS)
        parts += [block(f"Events{which}", "h2"), table(rows, heading=False, style="prose")]
    parts += [block("Members", "h2"), table(wording.member_rows(result))]
    parts += [block("Scenario", "h2"), block(to_toml(result.scenario), "pre")]
    return page(result.title, [*parts, block(f"raidemu {result.raidemu_version}", style="dim")])
