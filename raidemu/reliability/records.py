"""Disk lifetimes from a CSV file. docs/reliability.md lists the columns that are understood."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from raidemu.errors import InputError, choose
from raidemu.reliability.fit import Sample
from raidemu.settings import nearest
from raidemu.sheets import Sheet, plain_name, read_sheet
from raidemu.units import MIB, YEAR_HOURS

MOST_BYTES = 256 * MIB
_MOST_HOURS = 1e9

_UNITS = {
    word: hours
    for words, hours in (
        ("s sec seconds", 1 / 3600),
        ("min minutes", 1 / 60),
        ("h hr hrs hour hours poh", 1.0),
        ("d day days", 24.0),
        ("week weeks", 168.0),
        ("month months", YEAR_HOURS / 12),
        ("y yr yrs year years", float(YEAR_HOURS)),
    )
    for word in words.split()
}
_AGE_WORDS = {
    "age",
    "time",
    "lifetime",
    "life",
    "duration",
    "runtime",
    "uptime",
    "power",
    "on",
    "poweron",
    "operating",
    "service",
    "in",
    "ttf",
    "at",
    "end",
}
_TOO_VAGUE = {"", "on", "in", "at", "end", "power", "s", "d", "y", "day", "week", "month", "year"}
_NO_SERIAL = ("", "-", "?", "0", "n/a", "na", "none", "null", "unknown")
_SMART_HOURS = "smart_9_raw"
_FAILED = (
    "failed",
    "failure",
    "failures",
    "fail",
    "event",
    "dead",
    "died",
    "observed",
    "status",
    "state",
    "outcome",
    "is_failed",
    "has_failed",
)
_SURVIVED = ("censored", "is_censored", "suspended", "survived", "alive", "running")
_COUNT = ("disks", "drives", "count", "quantity", "qty")
_SERIAL = ("serial_number", "serial", "serial_no", "sn", "wwn")
_INSTALLED = ("installed", "install_date", "start", "start_date", "first_seen", "deployed")
_ENDED = ("removed", "removal_date", "end", "end_date", "last_seen", "retired")
_YES, _NO = ("1", "1.0", "1,0", "true", "t", "yes", "y"), ("0", "0.0", "0,0", "false", "no", "n")
_OUTCOMES = dict.fromkeys(("failed", "failure", "fail", "dead", "died", "faulted"), True) | dict.fromkeys(
    (
        "running",
        "ok",
        "alive",
        "active",
        "working",
        "healthy",
        "passed",
        "online",
        "survived",
        "censored",
        "suspended",
        "retired",
        "s",
        "c",
    ),
    False,
)


@dataclass(frozen=True)
class Hints:
    """What the headings leave open."""

    age: str | None = None
    failed: str | None = None
    count: str | None = None
    entry: str | None = None
    unit: str | None = None
    decimal: str | None = None
    where: Sequence[str] = ()


def read_sample(path: Path, hints: Hints) -> tuple[Sample, list[str]]:
    """With a line on how each column was read."""

    def is_heading(names: Sequence[str]) -> bool:
        known = {*_FAILED, *_SURVIVED, plain_name(hints.failed or "failed")}
        return len(names) > 1 and bool(known & set(names))

    sheet = _selected(read_sheet(path, MOST_BYTES, is_heading), hints.where)
    if not sheet.rows:
        raise InputError(f"{path} has no rows below its heading")
    decimal = (
        {"point": ".", "comma": ","}[choose("--decimal", hints.decimal, ("point", "comma"))]
        if hints.decimal
        else None
    )
    hours, source = _ages(sheet, hints, decimal)
    outcome, failed = _outcomes(sheet, hints.failed)
    notes = [f"Ages are from {source}, and failures from {outcome}."]
    serial = next((name for name in _SERIAL if name in sheet.names), None)

    counts, entries = np.ones(len(hours)), np.zeros(len(hours))
    if name := _pick(
        sheet, "--count", hints.count, [name for name in _COUNT if name in sheet.names and not serial]
    ):
        if outcome == "failures":
            raise InputError(
                f"{path} counts both {name} and failures, which can be read in several ways; give failed "
                "disks "
                "rows of their own, under a column `failed`"
            )
        counts = np.array([value for value, _ in sheet.numbers(name, decimal)])
        for row in np.flatnonzero((counts != counts.round()) | (abs(counts) > 1e12))[:1]:
            raise sheet.refuse(row, name, "is not a number of disks; correct it, or rename the column")
        notes.append(f"Each row stands for the number of disks in {name}.")
    if name := _pick(
        sheet,
        "--entry",
        hints.entry,
        [name for name in sheet.names if name.split("_")[0] == "entry" and _is_age(f"age{name[5:]}")],
    ):
        entries = np.array(_hours(sheet, name, hints.unit, decimal))
        for row in np.flatnonzero(entries > hours)[:1]:
            raise sheet.refuse(row, name, "is later than the disk's last age; correct it")
        notes.append(f"Each disk is watched from the age in {name}.")
    sample = Sample(np.array(hours), failed, counts, entries)
    if serial and (merged := _one_row_a_disk(sample, sheet, serial)):
        sample, note = merged
        notes.append(note)
    return sample.grouped(), notes


def _selected(sheet: Sheet, conditions: Sequence[str]) -> Sheet:
    for condition in conditions:
        heading, equals, listed = condition.partition("=")
        if not equals or not (name := _pick(sheet, "--where", heading, [])):
            raise InputError(f"--where {condition!r} needs a column and values; write it like model=A,B")
        cells = [cell.casefold() for cell in sheet.column(name)]
        wanted = {value.strip().casefold() for value in listed.split(",")}
        for value in sorted(wanted - set(cells))[:1]:
            hint = (
                f"did you mean {nearest(value, sorted(set(cells))[:1000])}?"
                if cells
                else "the file has no rows"
            )
            raise InputError(f"--where: no row has {value!r} in {name}; {hint}")
        sheet = sheet.keeping(cell in wanted for cell in cells)
    return sheet


def _pick(sheet: Sheet, option: str, hint: str | None, candidates: list[str]) -> str | None:
    if hint and plain_name(hint) not in sheet.names:
        raise InputError(
            f"{option}: {sheet.path} has no column {hint!r}; did you mean "
            f"{nearest(plain_name(hint), sheet.names)}?"
        )
    if not hint and len(set(candidates)) > 1:
        raise InputError(f"{sheet.path} has both {candidates[0]} and {candidates[1]}; choose with {option}")
    return plain_name(hint) if hint else next(iter(candidates), None)


def _missing(sheet: Sheet, what: str, heading: str, option: str) -> InputError:
    return InputError(
        f"no column of {sheet.path} says {what} (it has {', '.join(sheet.names[:12])[:200]}); "
        f"head one `{heading}`, or name it with {option}"
    )


def _unit_in(name: str) -> float | None:
    return (
        1.0
        if name == _SMART_HOURS
        else next((_UNITS[word] for word in name.split("_") if word in _UNITS), None)
    )


def _unit_named(unit: str) -> float:
    return _UNITS[choose("--unit", unit, _UNITS)]


def _is_age(name: str) -> bool:
    words = set(name.split("_"))
    return name == _SMART_HOURS or (words <= _AGE_WORDS | set(_UNITS) and not words <= _TOO_VAGUE)


def _ages(sheet: Sheet, hints: Hints, decimal: str | None) -> tuple[list[float], str]:
    first = next((name for name in _INSTALLED if name in sheet.names), None)
    lasts = [name for name in _ENDED if name in sheet.names]
    # Beside two dates, a column headed only `years` is more likely a warranty.
    likely = [
        name for name in sheet.names if _is_age(name) and not (first and lasts and _UNITS.get(name, 1) != 1)
    ]
    if name := _pick(sheet, "--age", hints.age, [name for name in likely if _unit_in(name)] or likely):
        if hints.unit and _unit_in(name) not in (None, _unit_named(hints.unit)):
            raise InputError(
                f"the heading {name} gives another unit than --unit; leave that out, or rename the column"
            )
        return _hours(sheet, name, hints.unit, decimal), name
    if not first or not lasts:
        raise _missing(sheet, "how old the disks are", "hours", "--age")
    last = " or ".join(lasts)
    hours = [
        (end - start).total_seconds() / 3600
        for start, end in zip(_dates(sheet, [first]), _dates(sheet, lasts), strict=True)
    ]
    for row in np.flatnonzero((np.array(hours) < 0) | (np.array(hours) > 100 * YEAR_HOURS))[:1]:
        raise sheet.refuse(
            row, first, f"is not within a century before {last}; give the day that the disk was last seen"
        )
    return hours, f"{first} to {last}"


def _hours(sheet: Sheet, name: str, unit: str | None, decimal: str | None) -> list[float]:
    default = _unit_in(name) or (_unit_named(unit) if unit else None)
    hours = []
    for row, (value, own_unit) in enumerate(sheet.numbers(name, decimal)):
        scale = _UNITS.get(own_unit) if own_unit else default
        if scale is None:
            raise sheet.refuse(row, name, "has no known unit; give one with --unit, such as hours or days")
        if not 0 <= value * scale <= _MOST_HOURS:
            raise sheet.refuse(row, name, "is not an age from 0 to 1e9 h; correct it")
        hours.append(value * scale)
    return hours


def _dates(sheet: Sheet, names: list[str]) -> list[datetime]:
    """From the first of these columns that is filled in."""
    dates = []
    for row, cells in enumerate(zip(*map(sheet.column, names), strict=True)):
        name, cell = next((pair for pair in zip(names, cells, strict=True) if pair[1]), (names[0], ""))
        try:
            date = datetime.fromisoformat(
                re.sub(
                    r"^(\d{4})[-/.](\d\d?)[-/.](\d\d?)",
                    lambda day: "{}-{:0>2}-{:0>2}".format(*day.groups()),
                    cell,
                )
            )
        except ValueError:
            raise sheet.refuse(
                row, name, "is not a date like 2024-01-31; a running disk needs the day it was last seen"
            ) from None
        dates.append(date if date.tzinfo else date.replace(tzinfo=UTC))
    return dates


def _outcomes(sheet: Sheet, hint: str | None) -> tuple[str, NDArray[np.bool_]]:
    names = [name for name in (*_FAILED, *_SURVIVED) if name in sheet.names]
    if (chosen := _pick(sheet, "--failed", hint, names[:1])) is None:
        raise _missing(sheet, "which disks failed", "failed", "--failed")
    failed = _failures(sheet, chosen)
    for other in () if hint else names[1:]:
        try:
            agrees = _failures(sheet, other) == failed
        except InputError:
            continue
        if not agrees:
            raise InputError(f"in {sheet.path}, {chosen} and {other} disagree; choose with --failed")
    return chosen, np.array(failed)


def _failures(sheet: Sheet, name: str) -> list[bool]:
    cells = [cell.lower() for cell in sheet.column(name)]
    yes = name not in _SURVIVED
    meanings = _OUTCOMES | dict.fromkeys(_YES, yes) | dict.fromkeys(_NO, not yes)
    # F is false beside T, and a failure beside S for suspended.
    if "t" in cells or {"s", "c"} & set(cells):
        meanings["f"] = (not yes) if "t" in cells else True
    for row, cell in enumerate(cells):
        if cell not in meanings:
            raise sheet.refuse(
                row, name, "does not say whether the disk failed; write failed or running, or 1 or 0"
            )
    return [meanings[cell] for cell in cells]


def _one_row_a_disk(sample: Sample, sheet: Sheet, serial: str) -> tuple[Sample, str] | None:
    """Daily snapshots list each disk again and again. None if no disk is listed twice."""
    serials = [
        f"\n{row}" if cell.lower() in _NO_SERIAL else cell for row, cell in enumerate(sheet.column(serial))
    ]
    names, firsts, disk, rows = np.unique(serials, return_index=True, return_inverse=True, return_counts=True)
    if len(names) == len(serials):
        return None
    if np.count_nonzero(rows > 1) <= len(names) / 2:
        repeat = next(row for row in range(len(serials)) if firsts[disk[row]] != row)
        raise sheet.refuse(repeat, serial, "is listed twice, though most disks are not; keep one of its rows")
    first, last, failure = np.full(len(names), np.inf), np.zeros(len(names)), np.full(len(names), np.inf)
    np.minimum.at(first, disk, sample.entries if sample.entries.any() else sample.hours)
    np.maximum.at(last, disk, sample.hours)
    np.minimum.at(failure, disk[sample.failed], sample.hours[sample.failed])
    hours = np.minimum(last, failure)
    # Snapshots that all show one age say nothing of when the watch began.
    watched = first < hours
    if not watched.any():
        first, watched = np.zeros(len(names)), ~watched
    failed = np.isfinite(failure)
    note = f"Rows with the same {serial} are one disk, watched from its first age to its failure or its last."
    if not watched.all():
        disks, failures = np.sum(~watched), np.sum(failed & ~watched)
        note += f" Left out, as seen at one age only: {disks} disks, {failures} of them failed."
    return Sample(hours[watched], failed[watched], np.ones(watched.sum()), first[watched]), note
