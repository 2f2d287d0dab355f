"""The host's side of a mount: mount points, FUSE's prerequisites and loop devices."""

import contextlib
import ctypes
import errno
import os
import subprocess
import tempfile
from pathlib import Path

from raidemu.errors import InputError, RefusedError
from raidemu.members import host
from raidemu.serve.client import MOUNT_KIND, array_name

VOLUME = "volume"
QUEUE_DEPTH = 128
_PR_SET_IO_FLUSHER = 57


def require_fuse() -> None:
    if not os.path.exists("/dev/fuse"):
        raise RefusedError(
            "FUSE is missing: there is no /dev/fuse; run `modprobe fuse`, or give the container that device"
        )
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        raise RefusedError("this user may not open /dev/fuse; have root run `chmod 666 /dev/fuse`")
    if not host.find_program("fusermount3"):
        raise RefusedError("FUSE is missing: there is no fusermount3; install the fuse3 package")


def prepare_mountpoint(path: Path) -> Path:
    """Return the real path of an empty directory, made if need be, and cleared of a dead mount."""
    point = Path(os.path.realpath(path))
    for mount in reversed(host.mounts()):
        if mount.point == point:
            if mount.kind != MOUNT_KIND or not _is_dead(point):
                raise RefusedError(
                    f"{path} is busy: {mount.kind} is mounted there; unmount it or choose another"
                )
            _clear(point)
    if point.exists() and not point.is_dir():
        raise InputError(f"{path} is not a directory; name an empty one as the mount point")
    point.mkdir(parents=True, exist_ok=True)
    with os.scandir(point) as entries:
        if any(entries):
            raise RefusedError(
                f"{path} is not empty, and a mount would hide its files; choose an empty directory"
            )
    return point


def clear_dead_mounts(array: Path) -> list[Path]:
    """Remove the mounts and loop devices that a killed daemon of this array left."""
    name = array_name(array)
    points = [mount.point for mount in host.mounts() if mount.source == name and _is_dead(mount.point)]
    for point in points:
        _clear(point)
    return points


def unmount(point: Path, *, lazily: bool = False) -> None:
    run_program("fusermount3", "-uz" if lazily else "-u", "--", str(point))


def attach_loop(volume: Path, sector_bytes: int, *, read_only: bool) -> Path:
    # Without direct I/O the loop device sends one request at a time.
    options = ["--find", "--show", "--direct-io=on", f"--sector-size={sector_bytes}"]
    return Path(run_program("losetup", *options, *["--read-only"] * read_only, str(volume)).strip())


def loops_on(point: Path) -> list[Path]:
    return [device for device, backing in host.loop_devices().items() if backing == point / VOLUME]


def detach_loop(device: Path) -> None:
    """If the device is in use, the kernel detaches it when its last user lets go."""
    run_program("losetup", "--detach", str(device))


def user_of_loop(device: Path) -> str | None:
    for mount in host.mounts():
        if mount.device == device.stat().st_rdev:
            return f"the file system on {mount.point}"
    try:
        os.close(os.open(device, os.O_RDONLY | os.O_EXCL))
    except OSError as error:
        if error.errno == errno.EBUSY:
            return "a mount or another array"
    return host.holder_of(device)


def drain_loop(device: Path) -> None:
    """Push down what the kernel still caches for the device, and for a file system on it."""
    libc = ctypes.CDLL(None)
    with contextlib.suppress(OSError):
        points = [mount.point for mount in host.mounts() if mount.device == device.stat().st_rdev]
        for path in [*points[:1], device]:
            descriptor = os.open(path, os.O_RDONLY)
            try:
                (os.fsync if path == device else libc.syncfs)(descriptor)
            finally:
                os.close(descriptor)


def deepen_queue(point: Path) -> None:
    """The kernel sends a FUSE server 12 asynchronous requests at a time, unless root says otherwise.

    The mount must be being served, so call this from another thread.
    """
    if os.geteuid() != 0:
        return
    with contextlib.suppress(OSError, RefusedError), contextlib.ExitStack() as stack:
        # This waits for the kernel's handshake with the server, which would reset the limit.
        os.statvfs(point)
        connection = str(os.minor(point.stat().st_dev))
        controls = Path("/sys/fs/fuse/connections")
        if not (controls / connection).exists():
            controls = Path(tempfile.mkdtemp(prefix="raidemu-fusectl-"))
            stack.callback(controls.rmdir)
            run_program("mount", "-t", "fusectl", "none", str(controls))
            stack.callback(run_program, "umount", "--lazy", str(controls))
        for name in ("max_background", "congestion_threshold"):
            (controls / connection / name).write_text(str(QUEUE_DEPTH))


def become_io_flusher() -> None:
    """Keep memory reclaim in this process from waiting on the volume that it serves. Needs privilege."""
    ctypes.CDLL(None).prctl(_PR_SET_IO_FLUSHER, *map(ctypes.c_ulong, (1, 0, 0, 0)))


def _is_dead(point: Path) -> bool:
    try:
        os.statvfs(point)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def _clear(point: Path) -> None:
    for device in loops_on(point):
        detach_loop(device)
    unmount(point, lazily=True)


def run_program(program: str, *arguments: str) -> str:
    path = host.find_program(program)
    if path is None:
        raise RefusedError(f"{program} is missing; install the fuse3 and mount packages")
    done = subprocess.run([path, *arguments], capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        raise RefusedError(" ".join(done.stderr.split()) or f"{program} failed")
    return done.stdout
