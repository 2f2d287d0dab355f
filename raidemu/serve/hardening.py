"""`harden`: finding members for the new checks."""

import os
from pathlib import Path

from raidemu.array.directory import Directory
from raidemu.array.engine import Engine
from raidemu.array.parts import MemberState
from raidemu.array.spares import idle_spares
from raidemu.errors import InputError, RefusedError
from raidemu.serve.adding import add_member
from raidemu.serve.requests import Add, Answer, Harden, Place


async def harden(directory: Directory, engine: Engine, request: Harden) -> Answer:
    """The given devices come first, then idle spares, then fresh files.

    If it is refused half-way, the members added so far stay as spares.
    """
    async with engine.repairs.deciding:
        needed = engine.reshaper.members_needed(request.target)
        paths = [Path(os.fsdecode(place.real)) for place in request.devices]
        _check_devices(request, paths, needed)
        idle = {directory.path_of(one.path).resolve(): one for one in idle_spares(engine.state)}
        others = [] if request.keep_spares else [one for path, one in idle.items() if path not in paths]
        others = others[: needed - len(paths)]
        fresh = needed - len(paths) - len(others)
        if fresh and any(directory.path_of(one.path).is_block_device() for one in engine.state.present()):
            raise RefusedError(
                f"{request.target} takes {needed} more member{'s' * (needed > 1)}, and an array on devices "
                f"gets no fresh files; name {fresh} more with --device"
            )

        async def member_for(place: Place | None) -> MemberState:
            return await add_member(directory, engine, place, Add(force=request.force))

        chosen = [
            idle.get(path) or await member_for(place)
            for path, place in zip(paths, request.devices, strict=True)
        ]
        chosen += others + [await member_for(None) for _ in range(fresh)]
        ids = [member.id for member in await engine.reshaper.harden(request.target, chosen)]
    return {"taken": ids if needed else [], "freed": [] if needed else ids}


def _check_devices(request: Harden, paths: list[Path], needed: int) -> None:
    if len(paths) > needed:
        raise InputError(
            f"{request.target} takes {needed or 'no'} more members, and --device names {len(paths)}; name "
            "fewer"
        )
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist; check --device")
        if paths.count(path) > 1:
            raise InputError(f"{path} is given twice; give each device once")
