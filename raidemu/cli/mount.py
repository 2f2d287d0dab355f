"""`raidemu mount` and `raidemu unmount`."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from raidemu.array.options import Options, parse_cache, parse_error_limits, parse_timeout
from raidemu.cli.common import Array, MaxRate, MinRate, parsed
from raidemu.cli.describing import summary
from raidemu.cli.output import complain, say
from raidemu.errors import InputError, RefusedError
from raidemu.members.disks import PRESETS, Disk, disk_from
from raidemu.serve.client import ask_owner, is_mounted, perform
from raidemu.serve.requests import Answer, GetStatus, Unmount
from raidemu.serve.systemd import JournalFormatter, is_journal
from raidemu.settings import read_toml
from raidemu.units import parse_duration, parse_rate


def mount(
    array: Array,
    mountpoint: Annotated[
        Path,
        typer.Argument(metavar="MOUNTPOINT", readable=False, help="An empty directory; made if need be."),
    ],
    foreground: Annotated[
        bool, typer.Option("--foreground", help="Stay, and log to standard error.")
    ] = False,
    read_only: Annotated[bool, typer.Option("--read-only", help="Write nothing to any member.")] = False,
    loop: Annotated[bool, typer.Option("--loop", help="Also attach a loop device. Needs root.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Mount although some data will give EIO.")] = False,
    disk: Annotated[
        str,
        typer.Option(
            metavar="MODEL",
            help="Give members a disk's timing: hdd, ssd, nvme, ibm-0661, constant, or a TOML file with "
            "a [disk] table.",
        ),
    ] = "none",
    max_rate: MaxRate = None,
    min_rate: MinRate = None,
    rebuild_delay: Annotated[
        str, typer.Option(metavar="DURATION", help="Let a spare take over only after this long.")
    ] = "0s",
    timeout: Annotated[
        str, typer.Option(metavar="DURATION", help="Fail a member that completes nothing for this long.")
    ] = "10s",
    error_limit: Annotated[
        str,
        typer.Option(metavar="N/DURATION,...", help="Replace a member that has this many errors; or none."),
    ] = "2/1h,4/1d",
    cache: Annotated[
        str,
        typer.Option(metavar="SIZE", help="Keep recent units, to spare small writes their reads; or none."),
    ] = "4MiB",
    busy_poll: Annotated[
        str,
        typer.Option(
            metavar="DURATION", help="While requests come this quickly, spin between them; or none."
        ),
    ] = "100us",
    log_file: Annotated[
        Path | None, typer.Option(metavar="PATH", readable=False, help="Also append events to this file.")
    ] = None,
) -> None:
    """Serve the volume as the file MOUNTPOINT/volume.

    Example: raidemu mount lab mnt --loop --max-rate 100MB/s
    """
    options = Options(
        read_only=read_only,
        force=force,
        max_rate=parsed("--max-rate", parse_rate, max_rate),
        min_rate=parsed("--min-rate", parse_rate, min_rate),
        cache_bytes=parsed("--cache", parse_cache, cache) or 0,
        timeout_seconds=parsed("--timeout", parse_timeout, timeout) or 0,
        rebuild_delay_seconds=parsed("--rebuild-delay", parse_duration, rebuild_delay) or 0,
        error_limits=parsed("--error-limit", parse_error_limits, error_limit) or (),
    )
    poll_seconds = (
        0 if busy_poll.lower() in ("none", "0") else parsed("--busy-poll", parse_duration, busy_poll) or 0
    )
    if poll_seconds > 0.01:
        raise InputError("--busy-poll must be 10ms or less")
    mechanism = _disk(disk).mechanism
    if running := ask_owner(array, GetStatus()):
        if running["mounted"]:
            raise RefusedError(f"{array} is already mounted on {running['mountpoint']}; unmount it first")
        raise RefusedError(f"process {running['pid']} is working on {array}; wait for it to end")

    log = logging.getLogger("raidemu")
    log.setLevel(logging.INFO)
    handlers: list[logging.Handler] = [logging.StreamHandler()]
    for handler in handlers + ([logging.FileHandler(log_file)] if log_file else []):
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
        log.addHandler(handler)
    if foreground and is_journal(2):
        handlers[0].setFormatter(JournalFormatter())

    def daemon(ready: Callable[[Answer], None]) -> None:
        import trio

        try:
            from raidemu.serve.daemon import serve
        except ImportError as error:
            if "fuse" not in str(error):
                raise
            raise RefusedError(f"FUSE is missing: {error}; install the fuse3 package") from None
        trio.run(serve, array, mountpoint, options, mechanism, loop, poll_seconds, ready)

    if foreground:
        daemon(_announce)
    else:
        from raidemu.serve.background import launch

        _announce(launch(daemon))


def unmount(
    array: Array,
    if_mounted: Annotated[
        bool, typer.Option("--if-mounted", help="It is no error if the array is not mounted.")
    ] = False,
) -> None:
    """Flush, close and unmount an array, or clear what a killed one left.

    Example: raidemu unmount lab
    """
    if if_mounted and not is_mounted(array):
        return
    answer = perform(array, Unmount())
    if "cleared" in answer:
        say(f"Cleared the dead mount on {', '.join(answer['cleared'])}.")
    else:
        say(f"Unmounted {array}. {summary(answer)}")
    if warning := answer.get("warning"):
        complain(f"warning: {warning}")


def _disk(text: str) -> Disk:
    if text.lower() in PRESETS or not (text.lower().endswith(".toml") or Path(text).exists()):
        return disk_from({"model": text})
    settings = read_toml(Path(text))
    return disk_from(settings.get("disk", settings))


def _announce(status: Answer) -> None:
    device = f" and {status['loop_device']}" if status["loop_device"] else ""
    say(f"The volume is {status['mountpoint']}/volume{device}. {summary(status)}")
