"""Arrays, as the commands see them."""

import contextlib
import functools
import logging
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from raidemu.errors import InputError, RefusedError, error_from
from raidemu.serve import requests
from raidemu.serve.client import array_name, member_name, perform
from raidemu.units import parse_duration, parse_rate, parse_size

if TYPE_CHECKING:
    from raidemu.api.volume import Volume

PathName = str | os.PathLike[str]
Member = int | PathName
"""An id, or a path."""
Size = int | str
"""Bytes, or text such as "64KiB"."""
Rate = int | str
"""Bytes per second, or text such as "50MB/s"."""
Duration = float | str
"""Seconds, or text such as "10ms"."""
Status = dict[str, Any]
"""With the keys of `raidemu status --json`."""


def _size(value: Size | None) -> int | None:
    return None if value is None else parse_size(str(value))


def _rate(value: Rate | None) -> int | None:
    return None if value is None else parse_rate(value if isinstance(value, str) else f"{value}B/s")


def _seconds(value: Duration | None) -> float | None:
    return None if value is None else parse_duration(value if isinstance(value, str) else f"{value:.9f}s")


def _paths(devices: Sequence[PathName]) -> list[Path]:
    if isinstance(devices, str):
        raise InputError("devices is a list of paths; put the one path in brackets")
    return [Path(device) for device in devices]


class Array:
    """The array in a directory. Each method acts on it whether it is mounted, open or neither.

    A mistake raises InputError, and what cannot be done now raises RefusedError.
    """

    def __init__(self, path: PathName) -> None:
        self.path = Path(os.path.abspath(path))
        array_name(self.path)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self.path)!r})"

    def status(self) -> Status:
        return perform(self.path, requests.GetStatus())

    def mount(
        self,
        mountpoint: PathName,
        *,
        read_only: bool = False,
        loop: bool = False,
        force: bool = False,
        disk: PathName = "none",
        max_rate: Rate | None = None,
        min_rate: Rate | None = None,
        rebuild_delay: Duration | None = None,
        timeout: Duration | None = None,
    ) -> Path:
        """Start a daemon, which outlives this process, and return the path of the volume."""
        point = Path(os.path.abspath(mountpoint))
        switches = {"read-only": read_only, "loop": loop, "force": force}
        options = [f"--disk={os.fspath(disk)}", *(f"--{name}" for name, wanted in switches.items() if wanted)]
        for name, value, unit in (
            ("max-rate", _rate(max_rate), "B/s"),
            ("min-rate", _rate(min_rate), "B/s"),
            ("rebuild-delay", _seconds(rebuild_delay), "s"),
            ("timeout", _seconds(timeout), "s"),
        ):
            options += [] if value is None else [f"--{name}={value:f}{unit}"]
        # A process with threads cannot fork a daemon safely. -P keeps this directory off the import path.
        command = [sys.executable, "-P", "-m", "raidemu", "mount", *options, str(self.path), str(point)]
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace", check=False
        )
        if done.returncode:
            raise error_from(done.stderr.strip().removeprefix("raidemu: "), done.returncode)
        return point / "volume"

    def unmount(self) -> None:
        """If writes since the last fsync could not be saved, that is logged as a warning."""
        if warning := perform(self.path, requests.Unmount()).get("warning"):
            logging.getLogger("raidemu").warning(warning)

    @contextlib.contextmanager
    def open(self, *, read_only: bool = False, force: bool = False) -> Iterator["Volume"]:
        """Run the array in this process, without FUSE, for the length of a `with` block."""
        from raidemu.api.volume import opened_on_a_thread
        from raidemu.array.options import Options

        with opened_on_a_thread(self.path, Options(read_only=read_only, force=force)) as volume:
            yield volume

    def fail(self, *members: Member, string: int | None = None) -> None:
        """Take members, or a whole string, out of service at once."""
        perform(self.path, requests.Fail(tuple(map(self._name, members)), string))

    def inject(
        self,
        member: Member,
        kind: str,
        *,
        offset: Size | None = None,
        length: Size | None = None,
        probability: float | None = None,
        delay: Duration | None = None,
    ) -> None:
        """Make a member misbehave in one of the ways of `raidemu inject`."""
        requests.check_probability(probability)
        perform(
            self.path,
            requests.Inject(
                self._name(member), kind, _size(offset), _size(length), probability, _seconds(delay)
            ),
        )

    def add(self, member: Member | None = None, *, force: bool = False) -> int:
        """Add a fresh file or the given one as a spare, or bring a member back. Returns its id."""
        return int(
            perform(self.path, requests.Add(None if member is None else self._name(member), None, force))[
                "added"
            ]
        )

    def replace(self, member: Member) -> None:
        """Start to copy a living member to a spare."""
        perform(self.path, requests.Replace(self._name(member)))

    def throttle(self, *, max_rate: Rate | None = None, min_rate: Rate | None = None) -> None:
        perform(self.path, requests.SetRates(_rate(max_rate), _rate(min_rate)))

    def harden(self, to: str, *, devices: Sequence[PathName] = ()) -> None:
        """Start to add checks, or drop them."""
        perform(self.path, requests.Harden(to, tuple(map(requests.Place.of, _paths(devices)))))

    def wait(self, timeout: Duration | None = None) -> Status:
        """Wait until no repair is left that can run. Raises RefusedError on a timeout, or if data is lost."""
        status = perform(self.path, requests.Wait(_seconds(timeout)))
        if status.pop("timed_out"):
            raise RefusedError(f"the repairs are not done after {_seconds(timeout):g} s")
        if status["lost_bytes"]:
            raise RefusedError(
                f"{status['lost_bytes']} bytes of the volume cannot be read; status() lists them"
            )
        return status

    def scrub(self, *, repair: bool = False) -> dict[str, Any]:
        """Check every unit against the others. Returns the keys of `raidemu scrub --json`."""
        return perform(self.path, requests.StartScrub(repair))

    def _name(self, member: Member) -> requests.MemberName:
        return member if isinstance(member, int) else member_name(self.path, os.fspath(member))


def create(
    path: PathName,
    layout: str,
    *,
    member_size: Size | None = None,
    devices: Sequence[PathName] = (),
    members: int | None = None,
    placement: str | None = None,
    stripe_unit: Size = "64KiB",
    groups: int | None = None,
    disklets: int = 1,
    spares: int = 0,
    distributed_spares: int = 0,
    strings: str | None = None,
    consistency: str = "bitmap",
    sector_size: Size | None = None,
    rebuild_at: int = 1,
    reorganise: bool = False,
    force: bool = False,
) -> Array:
    """Make an array. The arguments are the options of `raidemu create`."""
    import trio

    from raidemu.array.provision import create_array
    from raidemu.array.record import Consistency, Policy
    from raidemu.layout.geometry import parse_geometry

    geometry = parse_geometry(
        layout,
        members=members,
        devices=len(paths := _paths(devices)),
        placement=placement,
        stripe_unit_bytes=_size(stripe_unit) or 0,
        groups=groups,
        disklets=disklets,
        spares=spares,
        distributed_spares=distributed_spares,
        strings=strings,
    )
    trio.run(
        functools.partial(
            create_array,
            Path(path),
            geometry,
            member_bytes=_size(member_size),
            devices=paths,
            consistency=Consistency.named(consistency),
            sector_bytes=_size(sector_size),
            policy=Policy(rebuild_at, reorganise),
            force=force,
        )
    )
    return Array(path)
