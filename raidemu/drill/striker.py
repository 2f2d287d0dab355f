"""Carrying out a scenario's faults."""

import random

import msgspec
import trio

from raidemu.array.engine import Engine
from raidemu.array.parts import MemberState
from raidemu.drill.meter import FILLING, Meter, rebuild_progress
from raidemu.drill.result import Struck
from raidemu.drill.script import ADD, HARDEN, POWER_CUT, Pick, ScriptedFault
from raidemu.drill.stand import Stand
from raidemu.drill.volume import DrillVolume
from raidemu.errors import DataLostError, RefusedError
from raidemu.serve.injecting import NOTICED_AT_ONCE, fault_from

_SHORTEST_LOOK_SECONDS = 0.001


class Striker:
    def __init__(
        self, faults: tuple[ScriptedFault, ...], stand: Stand, volume: DrillVolume, meter: Meter, seed: str
    ) -> None:
        self._faults = faults
        self._stand = stand
        self._volume = volume
        self._meter = meter
        self._chance = random.Random(f"{seed} faults")
        self._moments = [self._chance.uniform(fault.earliest, fault.latest) for fault in faults]
        self._landed: set[int] = set()
        self._victims: dict[int, list[int]] = {}
        self.refusals: dict[int, str] = {}
        self.struck: list[Struck] = []

    @property
    def last_seconds(self) -> float | None:
        """The time of the last fault that has one."""
        return max(
            (at for at, one in zip(self._moments, self._faults, strict=True) if not one.of_rebuild),
            default=None,
        )

    def missed(self) -> list[int]:
        return [index for index in range(len(self._faults)) if index not in self._landed]

    async def run(self) -> None:
        """Faults of one moment strike together, in the order listed."""
        order = sorted(range(len(self._faults)), key=self._moments.__getitem__)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(
                self._by_progress, [index for index in order if self._faults[index].of_rebuild]
            )
            for index in (index for index in order if not self._faults[index].of_rebuild):
                if self._meter.now() < self._moments[index]:
                    await trio.sleep_until(self._meter.deadline(self._moments[index]))
                await self._strike(index, nursery)

    async def _by_progress(self, order: list[int]) -> None:
        async with trio.open_nursery() as nursery:
            for index in order:
                await self._reach(self._moments[index])
                await self._strike(index, nursery)

    async def _reach(self, share: float) -> None:
        """Wait until the first rebuild has got this far."""
        while True:
            state = (await self._volume.powered()).state
            progress = rebuild_progress(state, 1)
            if any(job.kind in FILLING for job in state.finished):
                return
            if progress is not None and progress >= share and share < 1:
                return
            # Half of the time still needed at the rate so far, or less if something changes.
            elapsed = max((job.elapsed(trio.current_time()) for job in state.jobs), default=0)
            seconds = elapsed * (share / progress - 1) / 2 if progress else elapsed / 2 if state.jobs else 1
            with trio.move_on_after(min(max(seconds, _SHORTEST_LOOK_SECONDS), 1)):
                await state.changed.wait()

    async def _strike(self, index: int, nursery: trio.Nursery) -> None:
        fault, spec = self._faults[index], self._stand.spec
        engine, request = await self._volume.powered(), fault.request
        if request.kind in (HARDEN, ADD):
            await self._change(index)
            return
        self._victims[index] = victims = [] if request.kind == POWER_CUT else self._pick(engine, index)
        if fault.random_offset:
            room = spec.member_bytes - (request.length_bytes or spec.sector_bytes)
            request = msgspec.structs.replace(
                request, offset_bytes=self._chance.randrange(0, room + 1, spec.sector_bytes)
            )
        if not victims and request.kind != POWER_CUT:
            return
        self._landed.add(index)
        self.struck.append(Struck(self._meter.now(), request.kind, victims, request.offset_bytes))
        if request.kind == POWER_CUT:
            await self._volume.cut_power()
            return
        injected = fault_from(spec, request)
        for victim in victims:
            await self._stand.device(victim).inject(injected)
            if injected.kind in NOTICED_AT_ONCE:
                nursery.start_soon(engine.membership.poll, engine.state.members[victim])
        self._meter.observe(engine.state)

    async def _change(self, index: int) -> None:
        fault, members = self._faults[index], list[MemberState]()

        async def change(engine: Engine) -> None:
            async with engine.repairs.deciding:
                added = []
                for _ in range(
                    min(engine.reshaper.members_needed(fault.to), fault.new_members) if fault.to else 1
                ):
                    if (number := engine.membership.next_id()) < self._stand.members:
                        added.append(
                            await engine.membership.add_spare(f"member {number}", self._stand.device(number))
                        )
                self._meter.attach(engine.state)
                members[:] = await engine.reshaper.harden(fault.to, added) if fault.to else added

        at_seconds = self._meter.now()
        try:
            await self._volume.retry_over_cuts(change)
        except (RefusedError, DataLostError) as error:
            self.refusals[index] = str(error)
            return
        self._landed.add(index)
        self.struck.append(Struck(at_seconds, fault.request.kind, [member.id for member in members], None))

    def _pick(self, engine: Engine, index: int) -> list[int]:
        fault, members = self._faults[index], engine.state.members.values()
        if fault.target is Pick.SAME:
            return self._victims.get(index - 1, [])
        target = fault.target
        if target is Pick.RANDOM:
            working = [
                one for one in members if one.present and one.copies and not self._stand.device(one.id).active
            ]
            if not working:
                return []
            drawn = self._chance.choice(working)
            target = (drawn.string or 0) if fault.whole_string else drawn.id
        return [one.id for one in members if (one.string if fault.whole_string else one.id) == target]
