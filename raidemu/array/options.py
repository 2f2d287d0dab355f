"""Settings that last for one opening of an array."""

import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from raidemu.errors import InputError
from raidemu.units import parse_duration, parse_size


class ErrorLimit(NamedTuple):
    errors: int
    within_seconds: float


@dataclass(frozen=True)
class Options:
    read_only: bool = False
    force: bool = False
    """Serve an array that has lost data."""
    max_rate: int | None = None
    min_rate: int | None = None
    """Bytes per second. None takes the rate stored in the array; a maximum of 0 is no limit."""
    rebuild_delay_seconds: float = 0.0
    """How long a member is absent before it is replaced."""
    cache_bytes: int = 0
    timeout_seconds: float = 10.0
    error_limits: tuple[ErrorLimit, ...] = (ErrorLimit(2, 3600), ErrorLimit(4, 86400))
    chance: random.Random = field(default_factory=random.Random)
    """The source of all the engine's randomness."""
    observer: Callable[[str], None] | None = None
    """Hears of each event."""


def parse_cache(text: str) -> int:
    return 0 if text.strip().lower() in ("none", "off") else parse_size(text)


def parse_timeout(text: str) -> float:
    if (seconds := parse_duration(text)) < 0.05:
        raise InputError(f"{text!r} is too short to tell a hung member from a busy one; use 50ms or more")
    return seconds


def parse_error_limits(text: str) -> tuple[ErrorLimit, ...]:
    if text.strip().lower() == "none":
        return ()
    limits = []
    for part in text.split(","):
        count, slash, duration = part.strip().partition("/")
        if not (slash and count.isascii() and count.isdigit() and len(count) < 5 and 1 <= int(count) <= 1000):
            raise InputError(
                f"{part!r} is not 1 to 1000 errors over a time; write it like 2/1h,4/1d, or none"
            )
        limits.append(ErrorLimit(int(count), parse_duration(duration)))
    return tuple(limits)
