"""Each contender as a context that gives the path of a volume. All keep their bytes in one directory."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from raidemu.units import MIB

RAIDEMU = [sys.executable, "-m", "raidemu"]


def run(*command: object) -> str:
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed: {done.stderr or done.stdout}")
    return done.stdout


def status_of(volume: Path) -> dict:
    return json.loads(run(*RAIDEMU, "status", volume.parent, "--json"))


def _await(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + 30
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"{what} did not start")
        time.sleep(0.05)


@contextlib.contextmanager
def _directory(home: Path) -> Iterator[Path]:
    (home / "mnt").mkdir(parents=True)
    try:
        yield home
    finally:
        subprocess.run(["fusermount3", "-uz", home / "mnt"], capture_output=True, check=False)
        shutil.rmtree(home)


@contextlib.contextmanager
def _daemon(*command: object) -> Iterator[None]:
    with subprocess.Popen([*map(str, command)], stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.terminate()
            try:
                process.wait(20)
            except subprocess.TimeoutExpired:
                process.kill()


def _sparse(path: Path, size_bytes: int) -> Path:
    with open(path, "wb") as file:
        file.truncate(size_bytes)
    return path


@contextlib.contextmanager
def raidemu(home: Path, create: str, member_bytes: int, mount: str = "") -> Iterator[Path]:
    with _directory(home):
        run(*RAIDEMU, "create", home / "array", "--member-size", member_bytes, "--layout", *create.split())
        run(*RAIDEMU, "mount", home / "array", home / "mnt", *mount.split())
        try:
            yield home / "mnt/volume"
        finally:
            run(*RAIDEMU, "unmount", home / "array")


@contextlib.contextmanager
def ceiling(home: Path, size_bytes: int) -> Iterator[Path]:
    with (
        _directory(home),
        _daemon(
            sys.executable, "-m", "benchmark.passthrough", _sparse(home / "file", size_bytes), home / "mnt"
        ),
    ):
        _await((home / "mnt/volume").exists, "the pass-through")
        yield home / "mnt/volume"


@contextlib.contextmanager
def nbdfuse(home: Path, size_bytes: int) -> Iterator[Path]:
    """Without any RAID."""
    with (
        _directory(home),
        _daemon(
            "nbdkit", "--foreground", "--unix", home / "socket", "file", _sparse(home / "file", size_bytes)
        ),
    ):
        _await((home / "socket").exists, "nbdkit")
        with _daemon("nbdfuse", home / "mnt/volume", "--unix", home / "socket"):
            _await((home / "mnt/volume").exists, "nbdfuse")
            yield home / "mnt/volume"


@contextlib.contextmanager
def zfs_fuse(home: Path, size_bytes: int) -> Iterator[Path]:
    """raidz over five files, with its default records of 128 KiB and, like the others, no page cache."""
    for state in ("/var/run/zfs", "/var/lock/zfs", "/var/lib/zfs"):
        os.makedirs(state, exist_ok=True)
        run("mount", "-t", "tmpfs", "none", state)
    with _directory(home), _daemon("zfs-fuse", "--no-daemon", "--no-kstat-mount", "--disable-page-cache"):
        _await(Path("/var/run/zfs/zfs_socket").exists, "zfs-fuse")
        files = [_sparse(home / f"disk{number}", size_bytes // 2 + 64 * MIB) for number in range(5)]
        run("zpool", "create", "-m", home / "mnt", "bench", "raidz", *files)
        yield _sparse(home / "mnt/volume", size_bytes)


def why_not(peer: str) -> str | None:
    if peer == "nbdfuse" and not (shutil.which("nbdfuse") and shutil.which("nbdkit")):
        return "install libnbd-bin and nbdkit"
    if peer == "zfs-fuse" and not shutil.which("zfs-fuse"):
        return "install zfs-fuse"
    if peer == "zfs-fuse" and not os.environ.get("BENCH_HAS_PRIVATE_MOUNTS"):
        return "it needs root"
    return None
