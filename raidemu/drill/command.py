"""Running the user's own program on the drill's mounted volume."""

import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import pyfuse3
import trio

from raidemu.drill import keeper
from raidemu.drill.volume import DrillVolume
from raidemu.drill.workloads import Workload
from raidemu.errors import InputError, RefusedError
from raidemu.serve import mounting
from raidemu.serve.fuse import VolumeOperations, mounted


async def run_command(workload: Workload, volume: DrillVolume, log: Path, stop: trio.Event) -> int | None:
    """The exit status, or None if the command had to be stopped."""
    mounting.require_fuse()
    if workload.loop and os.geteuid() != 0:
        raise RefusedError("workload.loop needs root; use sudo, or leave it out")
    mounting.become_io_flusher()
    with tempfile.TemporaryDirectory(prefix="raidemu-drill-") as directory:
        point = Path(directory).resolve()
        with mounted(VolumeOperations(volume), point, "raidemu-drill", read_only=False):
            # The mount has to be served until its last user is gone, also after Ctrl-C.
            async with trio.open_nursery() as nursery:
                serving = trio.CancelScope(shield=True)
                nursery.start_soon(_serve, serving)
                target = point / mounting.VOLUME
                try:
                    await trio.to_thread.run_sync(mounting.deepen_queue, point)
                    if workload.loop:
                        target = await trio.to_thread.run_sync(
                            lambda: mounting.attach_loop(
                                point / mounting.VOLUME, volume.sector_bytes, read_only=False
                            )
                        )
                    return await _run(workload, target, log, stop)
                finally:
                    with trio.CancelScope(shield=True):
                        for device in mounting.loops_on(point):
                            await trio.to_thread.run_sync(mounting.drain_loop, device)
                            await trio.to_thread.run_sync(mounting.detach_loop, device)
                    serving.cancel()
    raise AssertionError("unreachable")


async def _serve(scope: trio.CancelScope) -> None:
    with scope:
        await pyfuse3.main(max_tasks=mounting.QUEUE_DEPTH)


async def _run(workload: Workload, target: Path, log: Path, stop: trio.Event) -> int | None:
    if isinstance(workload.command, str):
        arguments = ["/bin/sh", "-c", workload.command.replace("{volume}", shlex.quote(str(target)))]
    else:
        arguments = [word.replace("{volume}", str(target)) for word in workload.command or ()]
    with open(log, "ab") as output:
        process = await trio.lowlevel.open_process(
            [sys.executable, "-I", "-S", keeper.__file__, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=output,
            cwd=workload.home,
            env=os.environ | {"RAIDEMU_VOLUME": str(target)},
            start_new_session=True,
        )
    assert process.stdin
    assert process.stdout
    report = None
    try:
        while report is None and not stop.is_set():
            with trio.move_on_after(0.02):
                report = await process.stdout.receive_some()
    finally:
        with trio.CancelScope(shield=True):
            await process.stdin.aclose()
            await process.wait()
            await process.stdout.aclose()
    if report is None:
        return None
    match report.split():
        case [b"exit", status]:
            return int(status)
        case [b"error", number]:
            raise InputError(f"workload.command: cannot run {arguments[0]}: {os.strerror(int(number))}")
    raise RefusedError(f"the process that watched over workload.command ended early; see {log}")
