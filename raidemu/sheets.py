"""Tables as spreadsheets and databases export them."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from raidemu.errors import InputError
from raidemu.settings import read_text

_DELIMITERS = ",;\t|"
_MOST_TITLE_LINES = 20
_GROUPING = str.maketrans(
    "\N{MINUS SIGN}", "-", " '\xa0\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
)
_NUMBER = re.compile(r"([-+]?[0-9.,]+(?:e[-+]?[0-9]+)?)([a-z]*)")


def plain_name(heading: str) -> str:
    """`Power-On Hours` and `powerOnHours` are both `power_on_hours`."""
    return "_".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()))


@dataclass(frozen=True)
class Sheet:
    path: Path
    delimiter: str
    names: list[str]
    rows: list[list[str]]
    lines: list[int]

    def column(self, name: str) -> list[str]:
        if self.names.count(name) > 1:
            raise InputError(f"{self.path} has two columns called {name}; rename one")
        at = self.names.index(name)
        return [row[at].strip() if at < len(row) else "" for row in self.rows]

    def refuse(self, row: int, name: str, problem: str) -> InputError:
        return InputError(
            f"{self.path}, line {self.lines[row]}: {self.column(name)[row][:40]!r} in {name} {problem}"
        )

    def keeping(self, wanted: Iterable[bool]) -> "Sheet":
        kept = [at for at, keep in enumerate(wanted) if keep]
        return Sheet(
            self.path,
            self.delimiter,
            self.names,
            [self.rows[at] for at in kept],
            [self.lines[at] for at in kept],
        )

    def numbers(self, name: str, decimal: str | None) -> list[tuple[float, str]]:
        """Each with the unit that follows it, if any."""
        cells = self.column(name)
        parts = {cell: _NUMBER.fullmatch(cell.translate(_GROUPING).lower()) for cell in dict.fromkeys(cells)}
        digits = {cell: match[1] for cell, match in parts.items() if match}
        decimal = decimal or self._decimal_mark(name, digits)
        grouping = "," if decimal == "." else "."
        grouped = re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(\{grouping}[0-9]{{3}})+(\{decimal}[0-9]*)?")
        values = {}
        for cell, match in parts.items():
            text = digits.get(cell, "")
            try:
                value = float(
                    (
                        text.replace(grouping, "") if grouped.fullmatch(text) else text.replace(grouping, "?")
                    ).replace(",", ".")
                )
            except ValueError:
                value = math.nan
            if not match or not math.isfinite(value):
                raise self.refuse(cells.index(cell), name, "is not a number; correct it, or delete the row")
            values[cell] = (value, match[2])
        return [values[cell] for cell in cells]

    def _decimal_mark(self, name: str, digits: dict[str, str]) -> str:
        doubtful = None
        for cell, text in digits.items():
            marks = re.findall("[.,]", text)
            if len(marks) > 1 and marks[0] == marks[-1]:
                return "," if marks[0] == "." else "."
            if re.fullmatch(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}", text):
                doubtful = cell
            elif marks:
                return str(marks[-1])
        if doubtful is None or self.delimiter == ",":
            return "."
        raise self.refuse(
            self.column(name).index(doubtful),
            name,
            "could be thousands or a fraction; say which with --decimal",
        )


def read_sheet(path: Path, most_bytes: int, is_heading: Callable[[Sequence[str]], bool]) -> Sheet:
    """Titles, comments and empty rows are skipped. If no line passes for the heading, the first is."""
    text = read_text(path, most_bytes)
    if text.startswith("PK\x03\x04") or "\0" in text[:4096]:
        raise InputError(f"{path} is not text; export the sheet as CSV")
    top = [
        (at, line) for at, line in enumerate(text.split("\n", 1000)[:1000]) if line.strip(_DELIMITERS + ' "')
    ]
    candidates = [
        (at, delimiter, names)
        for at, line in top[:_MOST_TITLE_LINES]
        for delimiter in sorted(_DELIMITERS, key=Counter(line).__getitem__, reverse=True)[:1]
        for names in [
            [
                plain_name(cell)
                for cell in next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True))
            ]
        ]
    ]
    if not candidates:
        raise InputError(f"{path} is empty")
    start, delimiter, names = next((one for one in candidates if is_heading(one[2])), candidates[0])
    reader = csv.reader(
        io.StringIO(text.split("\n", start + 1)[-1] if text.count("\n") > start else ""),
        delimiter=delimiter,
        skipinitialspace=True,
    )
    rows, lines = [], []
    try:
        for row in reader:
            line = start + 1 + reader.line_num
            if not "".join(row).strip() or (row[0].startswith(("#", "```")) and len(row) != len(names)):
                continue
            if any("\n" in cell and cell.count(delimiter) >= len(names) - 1 for cell in row):
                raise InputError(
                    f"{path}, line {line}: a quote that opens before here swallows whole rows; remove it"
                )
            if "".join(row[len(names) :]).strip():
                raise InputError(
                    f"{path}, line {line} has {len(row)} cells under {len(names)} headings; quote any "
                    f"that holds a {delimiter!r}"
                )
            if plain_name(row[0][:200]) != names[0] or [plain_name(cell) for cell in row] != names:
                rows.append(row)
                lines.append(line)
    except csv.Error as error:
        raise InputError(f"{path}, line {start + 1 + reader.line_num}: {error}; check its quotes") from None
    return Sheet(path, delimiter, names, rows, lines)
