"""Getting a request to an array, mounted or not. This module is light, so that commands start quickly."""

import contextlib
import fcntl
import json
import os
import select
import socket
import stat
import struct
import time
from pathlib import Path

import msgspec

from raidemu.errors import InputError, OwnedElsewhereError, RefusedError, error_from
from raidemu.members import host
from raidemu.serve.requests import Answer, GetStatus, MemberName, Place, Reply, Request, Unmount

MOUNT_KIND = "fuse.raidemu"
_ADDED_SINCE_FORMAT_1: Answer = {
    "rebuild_at": 1,
    "deferred_members": [],
    "reorganise": False,
    **dict.fromkeys(("reorganisation", "md_metadata", "cache")),
}
"""For the status of a daemon that has been running since before an upgrade."""
_EXIT_MILLISECONDS = 3000
_HANDOVER_SECONDS = 60
"""How long an owner may take to open or close an array, during which it does not answer."""


def name_mounted_on(path: Path) -> str | None:
    point = Path(os.path.realpath(path))
    return next((one.source for one in host.mounts() if (one.point, one.kind) == (point, MOUNT_KIND)), None)


def array_name(array: Path) -> str:
    """It names the control socket and the mount. Every path to the array's directory gives the same name,
    and so does its mount point."""
    if name := name_mounted_on(array):
        return name
    try:
        status = array.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"there is no array at {array}; `raidemu create` makes one") from None
    if not stat.S_ISDIR(status.st_mode):
        raise InputError(f"{array} is not an array; name the directory that holds the members")
    return f"raidemu:{status.st_dev:x}.{status.st_ino:x}"


def is_mounted(array: Path) -> bool:
    """Also if the daemon has died."""
    name = array_name(array)
    return any(mount.source == name for mount in host.mounts())


def member_name(array: Path, text: str) -> MemberName:
    """An id or a path. A bare name may also be one in the array's directory."""
    if text.isascii() and text.isdigit() and len(text) < 10:
        return int(text)
    inside = "/" not in text and not os.path.lexists(text) and os.path.lexists(array / text)
    return Place.of(array / text if inside else text)


def socket_address(array: Path) -> str:
    """An abstract address: it leaves no file behind, and vanishes with its process."""
    return f"\0{array_name(array)}"


def peer_of(connection: socket.socket) -> tuple[int, int]:
    """(pid, uid) of the other end, as the kernel vouches for them."""
    pid, uid, _ = struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return pid, uid


def ask_owner(array: Path, request: Request) -> Answer | None:
    """None if no process answers for the array."""
    with socket.socket(socket.AF_UNIX) as connection, contextlib.ExitStack() as stack:
        try:
            connection.connect(socket_address(array))
        except ConnectionRefusedError:
            return None
        pid, uid = peer_of(connection)
        if uid not in (0, os.geteuid()) and uid != array.stat().st_uid:
            raise RefusedError(f"{array} is served by user {uid}, who does not own it; run this as that user")
        process = None
        with contextlib.suppress(OSError):
            stack.callback(os.close, process := os.pidfd_open(pid))
        with contextlib.suppress(ConnectionError):
            connection.sendall(msgspec.json.encode(request) + b"\n")
        line = b""
        with contextlib.suppress(ConnectionError), connection.makefile("rb") as stream:
            line = stream.readline()
        if not line.endswith(b"\n"):
            if isinstance(request, GetStatus):
                return None
            raise RefusedError(
                f"process {pid}, which owned {array}, ended without an answer; see `raidemu status`"
            )
        reply = Reply(**json.loads(line))
        if reply.error is not None:
            raise error_from(reply.error, reply.exit_status)
        if isinstance(request, Unmount) and reply.answer:
            _await_release(Path(reply.answer["directory"]), process)
        if reply.answer and "array_id" in reply.answer and "created_layout" not in reply.answer:
            return _ADDED_SINCE_FORMAT_1 | {"created_layout": reply.answer["layout"]} | reply.answer
        return reply.answer


def _await_release(directory: Path, process: int | None) -> None:
    """The lock goes once the array is closed. A thread stuck in a hung disk can keep the process longer."""
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        exited = select.poll()
        if process is not None:
            exited.register(process, select.POLLIN)
        while not exited.poll(20):
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
                break
    finally:
        os.close(descriptor)
    exited.poll(_EXIT_MILLISECONDS if process is not None else 0)


def perform(array: Path, request: Request) -> Answer:
    """Have the array's owner carry out a request, or become the owner for as long as it takes."""
    deadline = None
    while (answer := ask_owner(array, request)) is None:
        from raidemu.serve.offline import perform_offline

        try:
            return perform_offline(array, request)
        except OwnedElsewhereError:
            deadline = deadline or time.monotonic() + _HANDOVER_SECONDS
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)
    return answer
