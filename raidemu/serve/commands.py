"""Carrying out requests on an open array. It makes no difference here whether it is mounted."""

import contextlib
import math
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path

import msgspec
import trio

from raidemu.array.directory import Directory
from raidemu.array.engine import Engine
from raidemu.array.options import Options
from raidemu.array.parts import MemberState
from raidemu.array.scrub import Remedy
from raidemu.array.status import CacheStatus, describe, volume_ranges
from raidemu.array.throttle import Throttle
from raidemu.errors import InputError, RefusedError, without_groups
from raidemu.members.disks import Mechanism
from raidemu.serve import control, requests
from raidemu.serve.adding import add_member
from raidemu.serve.hardening import harden
from raidemu.serve.injecting import inject
from raidemu.serve.requests import Answer, MemberName, Request

_RECORDING_SECONDS = 3


class Commands:
    def __init__(
        self, directory: Directory, engine: Engine, ignored: dict[str, str], *, serving: bool
    ) -> None:
        self.engine = engine
        self.mountpoint: Path | None = None
        self.loop_device: Path | None = None
        self.unmount: Callable[[], Awaitable[str | None]] | None = None
        """It may return a warning."""
        self._directory = directory
        self._ignored = ignored
        self._serving = serving
        """Whether it stays open for users, and not just for this one command."""
        self._clock = trio.lowlevel.current_clock()
        self._adding = trio.Lock()

    def status(self) -> Answer:
        """Safe to call from another thread while the event loop stands still."""
        engine = self.engine
        status = describe(engine.state, engine.throttle, self._clock.current_time())
        status.pid, status.read_only = os.getpid(), engine.options.read_only
        home = self._directory.path
        status.directory = str(home)
        status.members = [
            msgspec.structs.replace(one, path=one.path and str(home / Path(one.path).name))
            for one in status.members
        ]
        paths = {member.path for member in engine.state.members.values()}
        status.ignored = {path: why for path, why in self._ignored.items() if path not in paths}
        if self.mountpoint:
            status.mounted, status.mountpoint = True, str(self.mountpoint)
            status.loop_device = str(self.loop_device) if self.loop_device else None
        if cache := engine.cache:
            status.cache = CacheStatus(cache.capacity_bytes, cache.used_bytes, cache.hits)
        if scrub := engine.scrubbing:
            status.scrub_progress = scrub.done_addresses / scrub.total_addresses
        return dict(msgspec.to_builtins(status))

    async def handle(self, request: Request) -> Answer:
        with without_groups():
            match request:
                case requests.GetStatus():
                    return self.status()
                case requests.Unmount():
                    if self.unmount is None:
                        raise RefusedError(
                            f"the array is not mounted, but process {os.getpid()} is working on it"
                        )
                    warning = await self.unmount()
                    return self.status() | {"warning": warning}
                case requests.StartScrub():
                    return await self._scrub(request)
                case requests.Wait():
                    return await self._wait(request)
            # A change is seen through even if its client goes away.
            with trio.CancelScope(shield=True):
                extra = await self._change(request)
            if not self.engine.options.read_only:
                await self._catch_up()
            return self.status() | extra

    async def _catch_up(self) -> None:
        """A hung member can hold up the labels until its timeout, but must not hold up the answer."""
        with trio.move_on_after(_RECORDING_SECONDS if self._serving else math.inf):
            await self.engine.repairs.catch_up()

    async def _change(self, request: Request) -> Answer:
        engine, state = self.engine, self.engine.state
        match request:
            case requests.Fail():
                if not request.members and request.string is None:
                    raise InputError("name the members to fail, or a string with --string")
                members = [*map(self._member, request.members), *self._string(request.string)]
                if not self._serving and all(member in members for member in state.present()):
                    raise RefusedError(
                        "no member would be left to record that; leave one out, or mount the array"
                    )
                engine.membership.fail(members)
                with trio.move_on_after(2):
                    await engine.membership.vouch_for_absent()
            case requests.Inject():
                await inject(engine, self._member(request.member), request, live=self._serving)
            case requests.Replace():
                engine.require_writable()
                engine.membership.retire(self._member(request.member))
            case requests.Add():
                engine.require_writable()
                place = self._place_of(request.path) if isinstance(request.path, int) else request.path
                self._refuse_own_volume(place)
                async with self._adding:
                    return {"added": (await add_member(self._directory, engine, place, request)).id}
            case requests.Harden():
                engine.require_writable()
                for device in request.devices:
                    self._refuse_own_volume(device)
                async with self._adding:
                    return await harden(self._directory, engine, request)
            case requests.SetPolicy():
                engine.set_policy(request.rebuild_at, request.reorganise)
            case requests.SetRates():
                engine.throttle.change(request.max_rate, request.min_rate)
                state.max_rate = state.max_rate if request.max_rate is None else request.max_rate
                state.min_rate = state.min_rate if request.min_rate is None else request.min_rate
                state.touch(urgent=True)
        return {}

    async def _wait(self, request: requests.Wait) -> Answer:
        if self.engine.options.read_only:
            return self.status() | {"timed_out": False}
        await self._catch_up()
        with trio.move_on_after(math.inf if request.timeout_seconds is None else request.timeout_seconds):
            await self.engine.repairs.wait()
        return self.status() | {"timed_out": not self.engine.repairs.idle}

    async def _scrub(self, request: requests.StartScrub) -> Answer:
        remedy = (
            Remedy.TRUST_DATA if request.trust_data else Remedy.LOCATED if request.repair else Remedy.NONE
        )
        own_rate = None if request.max_rate is None else Throttle(request.max_rate, request.max_rate or 2**60)
        started = trio.current_time()
        scrub = await self.engine.scrub(remedy, own_rate)
        return {
            "mismatches": scrub.mismatched.total(),
            "repaired": (scrub.mismatched - scrub.unrepaired).total(),
            "unrecoverable": scrub.unlocated.total(),
            "corrupt_members": [
                {"id": one, "stripes": found.total()} for one, found in sorted(scrub.culprits.items())
            ],
            "suspect_ranges": msgspec.to_builtins(volume_ranges(scrub.suspect)),
            "unreadable_bytes": scrub.unreadable_bytes,
            "checked_bytes": scrub.checked_bytes,
            "unchecked_bytes": scrub.unchecked_bytes,
            "lost_bytes": self.status()["lost_bytes"],
            "seconds": trio.current_time() - started,
        }

    def _member(self, name: MemberName) -> MemberState:
        if isinstance(name, int):
            return self.engine.membership.member(name)
        for member in self.engine.state.members.values():
            if member.path and os.path.realpath(self._directory.path_of(member.path)) == os.fsdecode(
                name.real
            ):
                return member
        raise InputError(f"{os.fsdecode(name.absolute)} is not a member; `raidemu status` lists them")

    def _string(self, string: int | None) -> list[MemberState]:
        if string is None:
            return []
        if self.engine.state.spec.geometry.strings is None:
            raise InputError("the array has no strings; they come from `raidemu create --strings`")
        members = [member for member in self.engine.state.members.values() if member.string == string]
        if not members:
            raise InputError(f"there is no string {string}; `raidemu status` lists each member's")
        return members

    def _place_of(self, member_id: int) -> requests.Place:
        member = self.engine.membership.member(member_id)
        if member.path is None:
            raise RefusedError(f"member {member_id} was not found in the array's directory; give its path")
        return requests.Place.of(self._directory.path_of(member.path))

    def _refuse_own_volume(self, place: requests.Place | None) -> None:
        path = Path(os.fsdecode(place.real)) if place else None
        if path and self.mountpoint and (path == self.loop_device or path.is_relative_to(self.mountpoint)):
            raise InputError(f"{path} is the array's own volume; give another file or device")


@contextlib.asynccontextmanager
async def opened(
    directory: Directory, options: Options, *, serving: bool, mechanism: Mechanism | None = None
) -> AsyncIterator[Commands]:
    assembly = await directory.claim(
        writable=not options.read_only, chance=options.chance, mechanism=mechanism
    )
    async with Engine(assembly, options).running(serving=serving) as engine:
        yield Commands(directory, engine, assembly.ignored, serving=serving)


@contextlib.asynccontextmanager
async def answering(directory: Directory, commands: Commands) -> AsyncIterator[None]:
    with without_groups():
        async with control.listening(directory.path, commands.handle, commands.status):
            yield
