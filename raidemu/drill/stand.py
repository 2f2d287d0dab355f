"""The members of one trial, in memory or on files or devices, with their layers."""

import contextlib
import functools
import os
import random
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import trio

from raidemu.array.assembly import Assembly, Found, assemble
from raidemu.array.create import write_first_labels
from raidemu.array.directory import Directory, owned
from raidemu.array.provision import create_array
from raidemu.array.record import Spec, read_label
from raidemu.clock import run_virtual
from raidemu.drill.scenario import Scenario
from raidemu.drill.script import POWER_CUT
from raidemu.members.faults import FaultKind, FaultLayer
from raidemu.members.member import Member
from raidemu.members.memory import MemoryMember
from raidemu.members.timing import TimedMember
from raidemu.members.volatile import VolatileCache


@dataclass(frozen=True)
class _Stack:
    cache: VolatileCache | None
    timing: TimedMember | None
    top: FaultLayer


class Stand:
    """Each use of chance has a generator of its own, so that one does not disturb another."""

    def __init__(self, scenario: Scenario, spec: Spec, bottoms: list[Member], seed: str) -> None:
        self.spec = spec
        self.members = len(bottoms)
        """Including those that the script adds later."""
        self.capacity_bytes = capacity_of(scenario)
        self._cuts = random.Random(f"{seed} cuts")
        spindles, faults = random.Random(f"{seed} spindles"), random.Random(f"{seed} members")
        volatile = scenario.data and any(fault.request.kind == POWER_CUT for fault in scenario.faults)
        self._stacks = []
        for bottom in bottoms:
            cache, timing = VolatileCache(bottom) if volatile else None, None
            if mechanism := scenario.disk.mechanism:
                timing = TimedMember(
                    cache or bottom, mechanism, spec.data_offset_bytes, spec.member_bytes, spindles
                )
            self._stacks.append(_Stack(cache, timing, FaultLayer(timing or cache or bottom, faults)))

    def device(self, member_id: int) -> FaultLayer:
        return self._stacks[member_id].top

    def set_timed(self, timed: bool) -> None:
        for stack in self._stacks:
            if not timed:
                stack.top.lift(FaultKind.SLOW)
            if stack.timing:
                stack.timing.enabled = timed

    def busy_seconds(self, member_id: int) -> float | None:
        timing = self._stacks[member_id].timing
        return timing.drive.busy_seconds(trio.current_time()) if timing else None

    async def assembly(self) -> Assembly:
        found = []
        for index, stack in enumerate(self._stacks):
            with contextlib.suppress(OSError):
                if label := await read_label(stack.top):
                    found.append(Found(f"member {index}", stack.top, label))
        assembly = await assemble(found)
        assembly.unread = {index: (f"member {index}", stack.top) for index, stack in enumerate(self._stacks)}
        return assembly

    async def cut_power(self) -> None:
        for stack in self._stacks:
            stack.top.lift(FaultKind.HANG)
            if stack.cache:
                await stack.cache.cut_power(self._cuts)


def capacity_of(scenario: Scenario) -> int | None:
    """The size to project to. Real devices stand for themselves unless the scenario says otherwise."""
    devices = scenario.devices
    if scenario.disk.capacity_bytes or not devices or not all(map(Path.is_block_device, devices)):
        return scenario.disk.capacity_bytes
    sizes = []
    for device in devices:
        with open(device, "rb", buffering=0) as file:
            sizes.append(file.seek(0, os.SEEK_END))
    return min(sizes)


@contextlib.contextmanager
def erected(scenario: Scenario, seed: str, workspace: Path, *, first: bool) -> Iterator[Stand]:
    """A fresh array. Member files go in `workspace`, and are removed afterwards."""
    if scenario.virtual or not (scenario.data or scenario.devices):
        spec = scenario.spec()
        hollow = range(0) if scenario.data else range(spec.data_offset_bytes, spec.marker_offset)
        members: list[Member] = [
            MemoryMember(spec.bytes_needed, spec.sector_bytes, hollow=hollow) for _ in range(scenario.members)
        ]
        run_virtual(
            functools.partial(write_first_labels, spec, members[: spec.geometry.members], scenario.policy),
            seed,
        )
        yield Stand(scenario, spec, members, seed)
        return
    with tempfile.TemporaryDirectory(prefix="members-", dir=workspace) as path:
        create = functools.partial(
            create_array,
            Path(path),
            scenario.geometry,
            member_bytes=scenario.member_bytes,
            devices=scenario.devices,
            consistency=scenario.consistency,
            sector_bytes=scenario.sector_bytes,
            policy=scenario.policy,
            # After the first trial, what the devices hold is this drill's own.
            force=scenario.force or not first,
        )
        spec = trio.run(create)
        with owned(Path(path)) as directory:
            members = trio.run(_open_members, directory)
            for number in range(len(members), scenario.members):
                members.append(
                    directory.open(
                        directory.new_file(number, spec.bytes_needed), writable=True, exclusive=True
                    )
                )
            yield Stand(scenario, spec, members, seed)


async def _open_members(directory: Directory) -> list[Member]:
    found = (await directory.inspect()).members
    return [directory.open(Path(found[index].path), writable=True, exclusive=True) for index in sorted(found)]
