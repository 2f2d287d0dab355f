"""Reading the files that users write, as their editors save them."""

import codecs
import difflib
import math
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from raidemu.errors import InputError, choose
from raidemu.units import MIB, format_size

Settings = dict[str, Any]
_Value = TypeVar("_Value")

_MOST_TOML_BYTES = MIB
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, most_bytes: int) -> str:
    """UTF-8 or UTF-16, with any line ends. Other bytes survive as escapes, so a comment may hold them."""
    try:
        with open(path, "rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > most_bytes:
        raise InputError(
            f"{path} is larger than {format_size(most_bytes)}, which is the limit for such a file"
        )
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding, "surrogateescape")
    except UnicodeDecodeError:
        raise InputError(f"{path} is not text; save it as UTF-8") from None
    return re.sub(r"\r+\n?", "\n", text.lstrip("\N{BYTE ORDER MARK}").rstrip("\x1a"))


def read_toml(path: Path) -> Settings:
    text = read_text(path, _MOST_TOML_BYTES)
    # Slips that cannot be meant otherwise: a decimal comma, True, and blanks pasted from a web page.
    text = re.sub(r"(?m)^([ \t]*[\w-]+[ \t]*=[ \t]*\d+),(\d{1,2}[ \t]*(?:#.*)?)$", r"\1.\2", text)
    text = re.sub(r"(?mi)(?<==)[ \t]*(true|false)[ \t]*(?:#.*)?$", lambda flag: flag[1].lower(), text)
    text = re.sub(
        "(?m)^[ \t\xa0]*[\\w-]+[ \t\xa0]*=[ \t\xa0]*", lambda key: key[0].replace("\xa0", " "), text
    )
    try:
        settings = with_plain_keys(tomllib.loads(text))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path} is not valid TOML: {error}; text and quantities need quotes, as in "10s"'
        ) from None
    return dict(settings)


def plain_key(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def with_plain_keys(value: Any) -> Any:
    if isinstance(value, list):
        return [with_plain_keys(item) for item in value]
    if isinstance(value, str) and re.search("[\udc80-\udcff]", value):
        raise InputError(f"the text {value!a} is not UTF-8; save the file as UTF-8")
    if not isinstance(value, dict):
        return value
    table = {}
    for key, item in value.items():
        if plain_key(key) in table:
            raise ValueError(f"{plain_key(key)} is given twice")
        table[plain_key(key)] = with_plain_keys(item)
    return table


def nearest(word: str, valid: Iterable[str]) -> str:
    """The valid name that is most like `word`, however little that is."""
    return difflib.get_close_matches(word, list(valid), n=1, cutoff=0)[0]


class Table:
    """One table of settings, with its defaults filled in. Errors name the key."""

    def __init__(self, name: str, given: object, defaults: Mapping[str, object]) -> None:
        if not isinstance(given, dict):
            raise InputError(f"{name} must be a table; write [{name}] with its keys below")
        self._prefix = f"{name}." if name else ""
        for key in given:
            if key not in defaults:
                raise InputError(f"unknown key {self._prefix}{key}; did you mean {nearest(key, defaults)}?")
        self.given: Settings = given
        self.values: Settings = {
            key: value for key, value in {**defaults, **given}.items() if value is not None
        }

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def refuse(self, key: str, problem: str) -> InputError:
        return InputError(f"{self._prefix}{key}: {problem}")

    def text(self, key: str) -> str:
        if key not in self.values:
            raise self.refuse(key, "this key is needed; add it")
        value = self.values[key]
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise self.refuse(key, f"{value!r} is not one value; write text or a number")
        return str(value)

    def parsed(self, key: str, parse: Callable[[str], _Value]) -> _Value:
        text = self.text(key)
        try:
            return parse(text)
        except InputError as error:
            raise self.refuse(key, str(error)) from None

    def optional(self, key: str, parse: Callable[[str], _Value]) -> _Value | None:
        return self.parsed(key, parse) if key in self else None

    def word(self, key: str, valid: Iterable[str]) -> str:
        return self.parsed(key, lambda text: choose("value", text, valid))

    def says(self, key: str, word: str) -> bool:
        return str(self.values.get(key)).strip().lower() == word

    def flag(self, key: str) -> bool:
        if not self.says(key, "true") and not self.says(key, "false"):
            raise self.refuse(key, f"{self.values.get(key)!r} is not true or false")
        return self.says(key, "true")

    def number(self, key: str, lowest: float, highest: float) -> float:
        text = self.text(key).strip().replace(",", ".")
        try:
            value = float(text[:-1]) / 100 if text.endswith("%") else float(text)
        except ValueError:
            value = math.nan
        if not lowest <= value <= highest:
            raise self.refuse(key, f"{self.values[key]!r} is not a number from {lowest} to {highest}")
        return value

    def integer(self, key: str, lowest: int, highest: int) -> int:
        text = self.text(key).strip().removesuffix(".0")
        if not re.fullmatch("-?[0-9]{1,20}", text) or not lowest <= int(text) <= highest:
            raise self.refuse(key, f"{self.values[key]!r} is not a whole number from {lowest} to {highest}")
        return int(text)
