"""Removes a test's array, once standard input gives a byte or ends. Usage: python -m raidemu.api.janitor HOME

The data is of no value, so the daemon is killed. That ends every wait, also one for a hung member.
"""

import contextlib
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

from raidemu.errors import RefusedError
from raidemu.members import host
from raidemu.serve.client import array_name, peer_of, socket_address
from raidemu.serve.mounting import clear_dead_mounts, loops_on

_GRACE_SECONDS = 2
_EXIT_MILLISECONDS = 30_000


def clean_up(home: Path) -> None:
    name = array_name(home / "array") if (home / "array").exists() else None
    volumes = [mount.point for mount in host.mounts() if mount.source == name]
    devices = {device.stat().st_rdev for point in volumes for device in loops_on(point)}
    points = [mount.point for mount in reversed(host.mounts()) if mount.device in devices]
    unmounting = [subprocess.Popen(["umount", "--lazy", point]) for point in points]
    for process in unmounting:
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE_SECONDS)
    with contextlib.suppress(OSError, RefusedError), socket.socket(socket.AF_UNIX) as connection:
        connection.connect(socket_address(home / "array"))
        daemon, exited = os.pidfd_open(peer_of(connection)[0]), select.poll()
        # If the test has opened the array in its own process, there is no daemon.
        if volumes:
            signal.pidfd_send_signal(daemon, signal.SIGKILL)
            exited.register(daemon, select.POLLIN)
            exited.poll(_EXIT_MILLISECONDS)
    for process in unmounting:
        process.wait()
    with contextlib.suppress(RefusedError):
        clear_dead_mounts(home / "array")
    if any(mount.point.is_relative_to(home) for mount in host.mounts()):
        sys.exit(f"raidemu: something is still mounted under {home}, so it is left in place")
    shutil.rmtree(home, ignore_errors=True)


if __name__ == "__main__":
    os.read(0, 1)
    clean_up(Path(sys.argv[1]).resolve())
