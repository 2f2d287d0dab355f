"""The ceiling: the same file system as raidemu's, with one `pread` or `pwrite` for each request.

Usage: python -m benchmark.passthrough FILE MOUNTPOINT
"""

import os
import sys

import pyfuse3
import trio

from raidemu.serve.fuse import VolumeOperations


class _File:
    sector_bytes, read_only = 512, False

    def __init__(self, path: str) -> None:
        self.descriptor, self.size_bytes = os.open(path, os.O_RDWR), os.path.getsize(path)

    async def flush(self) -> None:
        os.fdatasync(self.descriptor)


class _PassThrough(VolumeOperations):
    def __init__(self, file: _File) -> None:
        super().__init__(file)
        self._descriptor = file.descriptor

    async def read(self, fh: int, off: int, size: int) -> bytes:
        return os.pread(self._descriptor, size, off)

    async def write(self, fh: int, off: int, buf: bytes) -> int:
        return os.pwrite(self._descriptor, buf, off)


if __name__ == "__main__":
    pyfuse3.init(_PassThrough(_File(sys.argv[1])), sys.argv[2], {"default_permissions"})
    try:
        trio.run(pyfuse3.main)
    finally:
        pyfuse3.close(unmount=False)
