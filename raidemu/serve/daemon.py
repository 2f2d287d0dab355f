"""The life of a mount, from opening the array to closing it."""

import contextlib
import gc
import logging
import os
import signal
from collections.abc import AsyncIterator, Callable
from pathlib import Path

import pyfuse3
import trio

from raidemu.array.directory import owned
from raidemu.array.options import Options
from raidemu.errors import DataLostError, RefusedError, without_groups
from raidemu.members import host
from raidemu.members.disks import Mechanism
from raidemu.serve import mounting
from raidemu.serve.client import array_name
from raidemu.serve.commands import Commands, answering, opened
from raidemu.serve.fuse import VolumeOperations, mounted
from raidemu.serve.polling import looking_ahead
from raidemu.serve.requests import Answer
from raidemu.serve.systemd import notify

_SETTLE_SECONDS = 2.0
"""The kernel reports the last close of a file, and udev lets go of a device, a moment late."""


async def serve(
    array: Path,
    mountpoint: Path,
    options: Options,
    mechanism: Mechanism | None,
    loop: bool,
    poll_seconds: float,
    ready: Callable[[Answer], None],
) -> None:
    """Return after an unmount, SIGTERM, SIGINT or SIGHUP."""
    mounting.require_fuse()
    if loop and os.geteuid() != 0:
        raise RefusedError("--loop needs root; use sudo, or leave it out and use MOUNTPOINT/volume")
    mounting.become_io_flusher()
    name = array_name(array)
    with (
        owned(array) as directory,
        trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals,
    ):
        mounting.clear_dead_mounts(array)
        point = mounting.prepare_mountpoint(mountpoint)
        async with opened(directory, options, serving=True, mechanism=mechanism) as commands:
            mount = _Mount(commands, point)
            with mounted(mount.operations, point, name, read_only=options.read_only), without_groups():
                os.chdir("/")
                # What exists by now stays for good, and the collector need not go through it again and again.
                gc.freeze()
                async with answering(directory, commands), trio.open_nursery() as nursery:
                    nursery.start_soon(mount.start_and_await_signal, loop, ready, signals)
                    with looking_ahead(commands.engine.throttle.has_no_requests, poll_seconds):
                        await pyfuse3.main(max_tasks=mounting.QUEUE_DEPTH)
                    # An unmount request ends the main loop before it has its own answer.
                    async with mount.stopping:
                        nursery.cancel_scope.cancel()


class _Mount:
    def __init__(self, commands: Commands, point: Path) -> None:
        self._commands = commands
        self._point = point
        self.operations = VolumeOperations(commands.engine)
        self.stopping = trio.Lock()
        commands.mountpoint, commands.unmount = point, self._unmount

    async def start_and_await_signal(
        self, loop: bool, ready: Callable[[Answer], None], signals: AsyncIterator[int]
    ) -> None:
        commands, engine = self._commands, self._commands.engine
        await trio.to_thread.run_sync(mounting.deepen_queue, self._point)
        if loop:
            sector_bytes, read_only = engine.state.spec.sector_bytes, engine.options.read_only
            commands.loop_device = await trio.to_thread.run_sync(
                lambda: mounting.attach_loop(self._point / mounting.VOLUME, sector_bytes, read_only=read_only)
            )
        if not engine.options.read_only:
            await engine.repairs.catch_up()
        ready(commands.status())
        notify("READY=1", f"STATUS=Serving {self._point / mounting.VOLUME}")

        await anext(signals)
        notify("STOPPING=1")
        # A signal cannot be refused, so users of the volume get what they have written saved, then errors.
        async with self.stopping:
            with contextlib.suppress(RefusedError):
                await self._detach_loop()
            await self._flush()
            pyfuse3.terminate()

    async def _unmount(self) -> str | None:
        async with self.stopping:
            with trio.move_on_after(_SETTLE_SECONDS):
                while await self._user():
                    await trio.sleep(0.05)
            if user := await self._user():
                raise RefusedError(f"the volume is in use by {user}; release it and unmount again")
            with trio.CancelScope(shield=True):
                await self._detach_loop()
                with trio.move_on_after(_SETTLE_SECONDS):
                    while self.operations.open_handles:
                        await trio.sleep(0.01)
                try:
                    await trio.to_thread.run_sync(mounting.unmount, self._point)
                except RefusedError as error:
                    raise RefusedError(f"{error}; leave {self._point} and unmount again") from None
            return await self._flush()

    async def _flush(self) -> str | None:
        """Nobody is left to get an error, so a failure is logged, and returned as a warning."""
        engine = self._commands.engine
        try:
            await engine.flush()
        except DataLostError as error:
            warning = f"writes since the last fsync may be lost: {error.strerror}"
            engine.state.note(warning, logging.WARNING)
            return warning
        return None

    async def _user(self) -> str | None:
        own, loops = self._own_loop(), mounting.loops_on(self._point)
        if others := [device for device in loops if device != own]:
            return str(others[0])
        if own and (user := await trio.to_thread.run_sync(mounting.user_of_loop, own)):
            return user
        if self.operations.open_handles > len(loops):
            return await trio.to_thread.run_sync(host.holder_of, self._point / mounting.VOLUME) or "a process"
        return None

    def _own_loop(self) -> Path | None:
        """Somebody may have detached it, and its number may be another's by now."""
        device = self._commands.loop_device
        return device if device in mounting.loops_on(self._point) else None

    async def _detach_loop(self) -> None:
        if device := self._own_loop():
            await trio.to_thread.run_sync(mounting.drain_loop, device)
            await trio.to_thread.run_sync(mounting.detach_loop, device)
        self._commands.loop_device = None
