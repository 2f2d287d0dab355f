"""Sizes, rates and durations as people write them."""

import re
from difflib import SequenceMatcher
from fractions import Fraction

from raidemu.errors import InputError

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30
YEAR_HOURS = 8766

_PREFIXES = "kmgtp"
_BYTES = {"": 1, "b": 1}
for _power, _prefix in enumerate(_PREFIXES, start=1):
    _BYTES |= dict.fromkeys((_prefix, f"{_prefix}i", f"{_prefix}ib"), 1024**_power)
    _BYTES[f"{_prefix}b"] = 1000**_power

_SIZE_UNITS = "B KiB MiB GiB TiB KB MB GB TB"
_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "y": YEAR_HOURS * 3600}
_QUANTITY = re.compile(r"([0-9]{1,20}(?:\.[0-9]{0,20})?|\.[0-9]{1,20})\s*([a-z/]*)")


def _split(text: str) -> tuple[Fraction, str | None]:
    # A comma before three digits may separate thousands, so that one is refused.
    match = _QUANTITY.fullmatch(re.sub(r"(?<=[0-9]),(?=[0-9]{1,2}(?![0-9]))", ".", text.strip().lower()))
    return (Fraction(match[1]), match[2]) if match else (Fraction(0), None)


def _hint(unit: str | None, valid: str) -> str:
    """For a mistyped unit, the nearest of the `valid` ones."""
    spellings = {name.lower(): name for name in valid.split()}
    if not unit:
        return ""
    nearest = max(spellings, key=lambda name: (name[0] == unit[0], SequenceMatcher(None, name, unit).ratio()))
    return f"did you mean {spellings[nearest]} for {unit}? "


def parse_size(text: str) -> int:
    """Bytes. `64K` and `64KiB` are binary, `64KB` is decimal."""
    number, unit = _split(text)
    if unit not in _BYTES:
        raise InputError(
            f"{text!r} is not a size; {_hint(unit, _SIZE_UNITS)}write it like 4096, 64KiB, 1.5GiB or 20TB"
        )
    return int(number * _BYTES[unit])


def parse_rate(text: str) -> int:
    """Bytes per second. `none` and `unlimited` give 0, which means no limit."""
    plain = text.strip().lower()
    if plain in ("none", "unlimited"):
        return 0
    number, unit = _split(re.sub(r"\s*/\s*s$", "", plain))
    # mdadm counts bare numbers in KiB/s, so a bare number is more likely a mistake than bytes.
    if unit not in _BYTES or (number and not unit):
        raise InputError(
            f"{text!r} is not a rate; {_hint(unit, _SIZE_UNITS)}write it like 50MB/s or 200MiB/s, or none"
        )
    rate = int(number * _BYTES[unit])
    if number and rate < 1000:
        raise InputError(f"the rate {text!r} is too low; the lowest is 1KB/s")
    if rate > 10**15:
        raise InputError(f"the rate {text!r} is too high; the highest is 1PB/s, or write none")
    return rate


def parse_duration(text: str) -> float:
    """Seconds."""
    number, unit = _split(text)
    if unit not in _SECONDS:
        hint = _hint(unit, "us ms s min h d y")
        raise InputError(f"{text!r} is not a duration; {hint}write it with a unit, like 8ms, 10s or 36h")
    return float(number) * _SECONDS[unit]


def format_size(size_bytes: float) -> str:
    for power in range(len(_PREFIXES), 0, -1):
        if size_bytes >= 1024**power:
            return f"{size_bytes / 1024**power:.4g} {_PREFIXES[power - 1].upper()}iB"
    return f"{size_bytes:.0f} B"


def format_rate(bytes_per_second: float) -> str:
    if bytes_per_second < 1e6:
        return f"{bytes_per_second / 1e3:.1f} KB/s"
    return f"{bytes_per_second / 1e6:,.1f} MB/s"


def format_duration(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{seconds * 1000:.3g} ms" if seconds >= 1e-6 else "0 ms"
    if seconds < 120:
        return f"{seconds:.2f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def round_up(value: int, step: int) -> int:
    return -(-value // step) * step
