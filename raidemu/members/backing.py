"""The bottom layer: files and block devices.

A hop to a thread costs more than a cached read or write, so those are done inline. Whatever really
blocks goes to threads, with a limit for each member, so that disks work in parallel and a hung one
cannot use up the threads of the others.
"""

import errno
import fcntl
import functools
import os
import stat
import struct
import threading
from abc import abstractmethod
from collections.abc import Callable
from pathlib import Path

import numpy as np
import trio

from raidemu.errors import InputError, RefusedError
from raidemu.members import host
from raidemu.members.label import END_MARKER, PAGE_BYTES
from raidemu.members.member import AT_ONCE, BrokenMemberError, Buffers, Member, scatter, total_bytes
from raidemu.ranges import RangeSet
from raidemu.units import GIB, MIB

_THREADS_PER_MEMBER = 16
_BLKSSZGET, _BLKZEROOUT = 0x1268, 0x127F
_IN_MEMORY = ("tmpfs", "ramfs")
_REMOTE = ("fuse", "nfs", "cifs", "smb", "9p", "ceph", "virtiofs", "lustre")
_MOST_KNOWN_RANGES = 1024
_AMPLE_FREE_BYTES = 16 * GIB
"""More than an array can write between two checks."""


class Backing(Member):
    def __init__(self, descriptor: int, sector_bytes: int) -> None:
        self.sector_bytes = sector_bytes
        self.size_bytes = os.lseek(descriptor, 0, os.SEEK_END)
        self.identity = host.identity(os.fstat(descriptor))
        self._descriptor = descriptor
        self._limiter = trio.CapacityLimiter(_THREADS_PER_MEMBER)
        self._lock = threading.Lock()
        self._running: dict[threading.Event, bool] = {}
        """For each call on a thread: whether it was given up, and whether it is a write."""
        self._flush_lock = threading.Lock()
        self._descriptors = [descriptor]
        self._closed = False
        self._flush_failed = False

    async def read(self, offset: int, buffers: Buffers) -> None:
        await self._blocking(functools.partial(self._read, offset, buffers))

    async def write(self, offset: int, buffers: Buffers, *, durable: bool = False) -> None:
        await self._blocking(
            functools.partial(self._write, offset, buffers, os.RWF_DSYNC if durable else 0), writing=True
        )

    async def flush(self) -> None:
        await self._blocking(self._flush)

    @abstractmethod
    async def erase(self, end: int, progress: Callable[[int], None]) -> None:
        """Zero the first `end` bytes and the last MiB, where other formats keep their signatures."""

    def close(self) -> None:
        with self._lock:
            was_open, self._closed = not self._closed, True
            if was_open:
                self._close_if_unused()

    def _close_if_unused(self) -> None:
        """The last thread out closes: a descriptor closed under it could be reused for another file."""
        if self._closed and not self._running:
            for descriptor in self._descriptors:
                os.close(descriptor)

    @abstractmethod
    def _read(self, offset: int, buffers: Buffers) -> None: ...

    @abstractmethod
    def _write(self, offset: int, buffers: Buffers, flags: int) -> None: ...

    def _flush(self) -> None:
        if any(writing and abandoned.is_set() for abandoned, writing in self._running.copy().items()):
            raise OSError(errno.EBUSY, "a write that timed out is still under way")
        # Linux drops the pages of a failed write-back and tells one caller, so a later success is a lie.
        with self._flush_lock:
            if self._flush_failed:
                raise BrokenMemberError("it lost writes in an earlier flush")
            try:
                os.fdatasync(self._descriptor)
            except OSError:
                self._flush_failed = True
                raise

    def _write_all(self, offset: int, data: memoryview, flags: int) -> None:
        descriptor = self._descriptors[-1] if flags else self._descriptor
        while data:
            written = os.pwritev(descriptor, [data], offset, flags)
            offset, data = offset + written, data[written:]

    async def _blocking(self, call: Callable[[], object], *, writing: bool = False) -> None:
        abandoned = threading.Event()

        def run() -> None:
            with self._lock:
                if self._closed or abandoned.is_set():
                    raise OSError(errno.ENODEV, "the member is closed")
                self._running[abandoned] = writing
            try:
                call()
            finally:
                with self._lock:
                    del self._running[abandoned]
                    self._close_if_unused()

        try:
            await trio.to_thread.run_sync(run, abandon_on_cancel=True, limiter=self._limiter)
        finally:
            with self._lock:
                abandoned.set()


class FileMember(Backing):
    """A sparse file.

    A file that is cut short grows again with the next write, and then reads as zeros without any
    error. So every access ends with a look at the end marker, which is never rewritten.
    """

    def __init__(self, descriptor: int) -> None:
        super().__init__(descriptor, 512)
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_RDWR:
            # Write-back errors are reported once to each open file. Durable writes get one of their own,
            # so that they cannot take a report from `flush`.
            self._descriptors.append(os.open(f"/proc/self/fd/{descriptor}", os.O_RDWR))
        device = os.fstat(descriptor).st_dev
        kind = next((mount.kind for mount in host.mounts() if mount.device == device), "")
        self._in_memory = kind in _IN_MEMORY
        self._remote = kind.startswith(_REMOTE)
        self._read_flags = 0 if self._in_memory else os.RWF_NOWAIT
        self._marker_offset: int | None = None
        self._space_is_tight = True
        self._allocated = RangeSet()
        """Known to need no more of the host's space."""

    def guard(self, marker_offset: int) -> None:
        self._marker_offset = marker_offset

    def read_now(self, offset: int, buffers: Buffers) -> float | None:
        if self._remote:
            return None
        try:
            count = os.preadv(self._descriptor, buffers, offset, self._read_flags)
            return AT_ONCE if count == total_bytes(buffers) and self._is_whole() else None
        except OSError as error:
            if error.errno == errno.EOPNOTSUPP:
                self._read_flags = 0
            return None

    def write_now(self, offset: int, buffers: Buffers) -> float | None:
        if self._remote:
            return None
        try:
            count = os.pwritev(self._descriptor, buffers, offset)
            return AT_ONCE if count == total_bytes(buffers) and self._is_whole() else None
        except OSError:
            return None

    async def check(self) -> None:
        if self._remote:
            await self._blocking(self._check)
        else:
            self._check()

    def reserve(self, offset: int, length: int) -> None:
        if not self._space_is_tight or self._remote or self._allocated.covers(offset, offset + length):
            return
        if (hole := os.lseek(self._descriptor, offset, os.SEEK_HOLE)) < offset + length:
            os.posix_fallocate(self._descriptor, offset, length)
            return
        if len(self._allocated) > _MOST_KNOWN_RANGES:
            self._allocated.clear()
        self._allocated.add(offset, hole)

    async def erase(self, end: int, progress: Callable[[int], None]) -> None:
        self._allocated.clear()
        os.ftruncate(self._descriptor, 0)
        os.ftruncate(self._descriptor, self.size_bytes)
        progress(end)

    async def _blocking(self, call: Callable[[], object], *, writing: bool = False) -> None:
        if self._in_memory:
            call()
        else:
            await super()._blocking(call, writing=writing)

    def _is_whole(self) -> bool:
        offset = self._marker_offset
        return offset is None or os.pread(self._descriptor, len(END_MARKER), offset) == END_MARKER

    def _require_whole(self) -> None:
        if os.lseek(self._descriptor, 0, os.SEEK_END) < self.size_bytes or not self._is_whole():
            raise BrokenMemberError("its file was truncated or overwritten")

    def _check(self) -> None:
        if os.fstat(self._descriptor).st_nlink == 0:
            raise OSError(errno.ENODEV, "its file was deleted")
        self._require_whole()
        space = os.fstatvfs(self._descriptor)
        self._space_is_tight = space.f_bavail * space.f_frsize < _AMPLE_FREE_BYTES

    def _read(self, offset: int, buffers: Buffers) -> None:
        count = os.preadv(self._descriptor, buffers, offset)
        self._require_whole()
        if count < total_bytes(buffers):
            # Linux returns the bytes before an unreadable page, and keeps the error for the next read.
            raise OSError(errno.EIO, "short read")

    def _write(self, offset: int, buffers: Buffers, flags: int) -> None:
        self._require_whole()
        try:
            self._write_all(offset, memoryview(b"".join(buffers)), flags)
        except OSError as error:
            if flags and error.errno == errno.EIO:
                raise BrokenMemberError("the host could not write it back") from None
            raise
        self._require_whole()

    def _flush(self) -> None:
        super()._flush()
        self._require_whole()


class DeviceMember(Backing):
    """A block device, with direct I/O through aligned buffers."""

    async def check(self) -> None:
        size_bytes = os.lseek(self._descriptor, 0, os.SEEK_END)
        if size_bytes == 0:
            raise OSError(errno.ENODEV, "its device was removed")
        if size_bytes < self.size_bytes:
            raise BrokenMemberError("its device has shrunk")

    async def erase(self, end: int, progress: Callable[[int], None]) -> None:
        async def zero(offset: int, length: int) -> None:
            extent = struct.pack("QQ", offset, length)
            await self._blocking(lambda: fcntl.ioctl(self._descriptor, _BLKZEROOUT, extent))

        await zero(self.size_bytes - MIB, MIB)
        for offset in range(0, end, 256 * MIB):
            length = min(256 * MIB, end - offset)
            await zero(offset, length)
            progress(length)

    def _read(self, offset: int, buffers: Buffers) -> None:
        aligned = _aligned(total_bytes(buffers))
        if os.preadv(self._descriptor, [aligned], offset) < len(aligned):
            raise BrokenMemberError("its device has shrunk")
        scatter(aligned, buffers)

    def _write(self, offset: int, buffers: Buffers, flags: int) -> None:
        aligned, at = _aligned(total_bytes(buffers)), 0
        for buffer in buffers:
            aligned[at : at + len(buffer)] = buffer
            at += len(buffer)
        self._write_all(offset, aligned, flags)


def _aligned(length: int) -> memoryview:
    block = np.empty(length + PAGE_BYTES, np.uint8)
    start = -block.ctypes.data % PAGE_BYTES
    return block[start : start + length].data


def _is_device(path: Path) -> bool:
    mode = os.stat(path).st_mode
    if not stat.S_ISBLK(mode) and not stat.S_ISREG(mode):
        raise InputError(f"{path} is neither a file nor a block device")
    return stat.S_ISBLK(mode)


def open_uncached(path: Path) -> Member:
    """For measuring: read-only, not exclusive, and past the page cache even if it is a file."""
    if not path.exists():
        raise InputError(f"{path} does not exist; name a block device or a file")
    if not _is_device(path) and path.stat().st_blocks * 512 < path.stat().st_size * 0.9:
        raise InputError(f"{path} is sparse, so reading it would not reach a disk; name the device instead")
    try:
        return DeviceMember(os.open(path, os.O_RDONLY | os.O_DIRECT), PAGE_BYTES)
    except OSError as error:
        if error.errno == errno.EINVAL:
            raise RefusedError(f"{path} cannot be read past the cache; name the device instead") from None
        raise


def open_backing(path: Path, *, writable: bool, exclusive: bool) -> Backing:
    """An `exclusive` member is locked against other arrays and, if it is a device, against mounts."""
    is_device = _is_device(path)
    flags = os.O_RDWR if writable else os.O_RDONLY
    if is_device:
        flags |= os.O_DIRECT | (os.O_EXCL if exclusive else 0)
    descriptor = None
    try:
        descriptor = os.open(path, flags)
        # udev takes short locks on devices, and O_EXCL guards those already.
        if exclusive and not is_device:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if not is_device:
            return FileMember(descriptor)
        return DeviceMember(descriptor, struct.unpack("i", fcntl.ioctl(descriptor, _BLKSSZGET, bytes(4)))[0])
    except OSError as error:
        if descriptor is not None:
            os.close(descriptor)
        if error.errno in (errno.EBUSY, errno.EWOULDBLOCK, errno.ETXTBSY):
            raise RefusedError(f"{path} is in use by a mount or another array; release it first") from None
        raise
