"""Turning files and devices into members, without destroying anything unasked."""

import contextlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import trio

from raidemu.array.create import journal_size, new_spec, write_first_labels
from raidemu.array.directory import Directory, owned
from raidemu.array.policy import check_policy
from raidemu.array.record import PLAIN_POLICY, Consistency, Policy, Spec
from raidemu.errors import InputError, RefusedError, without_groups
from raidemu.layout.geometry import Geometry
from raidemu.layout.properties import miniature
from raidemu.members import host, label
from raidemu.members.backing import open_backing
from raidemu.members.member import Member, read_bytes
from raidemu.units import MIB, format_size

Progress = Callable[[int, int], None]
"""Called with the bytes just zeroed, and the bytes to zero in all."""


def require_unused(path: Path) -> None:
    if user := host.user_of(path):
        raise RefusedError(f"{path} is in use by {user}; release it first")


async def require_blank(path: Path, member: Member) -> None:
    """A disk often holds meaningless leftovers, but a file with bytes in it is somebody's file."""
    contents = "a raidemu label" if await label.bears_label(member) else None
    contents = contents or await trio.to_thread.run_sync(host.contents_of, path)
    if not contents and path.is_file() and any(await read_bytes(member, 0, min(member.size_bytes, MIB))):
        contents = "data"
    if contents:
        raise RefusedError(f"{path} holds {contents}; pass --force to destroy it")


async def create_array(
    path: Path,
    geometry: Geometry,
    *,
    member_bytes: int | None = None,
    devices: Sequence[Path] = (),
    consistency: Consistency = Consistency.BITMAP,
    sector_bytes: int | None = None,
    policy: Policy = PLAIN_POLICY,
    force: bool = False,
    progress: Progress = lambda _done, _total: None,
) -> Spec:
    """On any failure, the files, links and directory made so far are removed again."""
    if policy != PLAIN_POLICY:
        check_policy(policy, small := miniature(geometry), small)
    if devices:
        _check_devices(geometry, devices)
    elif member_bytes is None:
        raise InputError("give --member-size for sparse files, or --device for each member")
    else:
        # Refuse a wrong size before anything is made.
        new_spec(geometry, member_bytes, consistency, sector_bytes or 512)
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is not a directory; an array is a directory of members")

    made = [] if path.exists() else [path]
    path.mkdir(parents=True, exist_ok=True)
    try:
        with owned(path) as directory, without_groups():
            old = await _old_members(directory, devices, force)
            members = [await _open_device(directory, device, force) for device in devices]
            sector_bytes = _sector_size(devices, members, sector_bytes)
            if member_bytes is None:
                member_bytes = _fitting_size(geometry, consistency, devices, members)
            spec = new_spec(geometry, member_bytes, consistency, sector_bytes)
            for device, member in zip(devices, members, strict=True):
                if member.size_bytes < spec.bytes_needed:
                    short = format_size(spec.bytes_needed - member.size_bytes)
                    raise RefusedError(f"{device} is too small by {short}; lower --member-size")

            for entry in old:
                entry.unlink()
            for index in range(geometry.members):
                if not devices:
                    made.append(directory.new_file(index, spec.bytes_needed))
                    members.append(directory.open(made[-1], writable=True, exclusive=True))
                elif directory.entry_for(devices[index]) is None:
                    made.append(directory.link(index, devices[index]))
            if devices:
                await _erase(directory, members, spec, progress)
            await write_first_labels(spec, members, policy)
            directory.sync()
    except BaseException:
        for entry in reversed(made):
            with contextlib.suppress(OSError):
                (os.rmdir if entry == path else os.unlink)(entry)
        raise
    return spec


def _check_devices(geometry: Geometry, devices: Sequence[Path]) -> None:
    if len(devices) != geometry.members:
        raise InputError(
            f"this geometry has {geometry.members} members, spares included, and {len(devices)} devices were "
            "given; change the number of --device options, the shape or --spares"
        )
    seen: dict[tuple[int, int], Path] = {}
    for device in devices:
        if not device.exists():
            raise InputError(f"{device} does not exist; check --device")
        if (identity := host.identity(device.stat())) in seen:
            raise InputError(f"{seen[identity]} and {device} are the same; give each device once")
        seen[identity] = device


async def _old_members(directory: Directory, devices: Sequence[Path], force: bool) -> list[Path]:
    """The entries of an earlier array, which `force` removes. A linked device itself is left as it is."""
    reused, old = {os.path.realpath(device) for device in devices}, []
    for entry in directory.entries():
        if os.path.realpath(entry) in reused or not (entry.is_file() or entry.is_block_device()):
            continue
        with contextlib.closing(open_backing(entry, writable=False, exclusive=False)) as member:
            if not await label.bears_label(member):
                continue
        if not force:
            raise RefusedError(
                f"{directory.path} already holds an array; choose another directory, or pass --force"
            )
        require_unused(entry)
        old.append(entry)
    return old


async def _open_device(directory: Directory, device: Path, force: bool) -> Member:
    member = directory.open(device, writable=True, exclusive=True)
    require_unused(device)
    if not force:
        await require_blank(device, member)
    return member


def _sector_size(devices: Sequence[Path], members: Sequence[Member], wanted: int | None) -> int:
    for device, member in zip(devices, members, strict=True):
        if wanted and member.sector_bytes > wanted:
            raise InputError(f"{device} has {member.sector_bytes}-byte sectors; raise --sector-size to that")
    return wanted or max((member.sector_bytes for member in members), default=512)


def _fitting_size(
    geometry: Geometry, consistency: Consistency, devices: Sequence[Path], members: Sequence[Member]
) -> int:
    """Leave half a percent unused, since disks sold as one size differ a little."""
    size_bytes, smallest = min(zip((member.size_bytes for member in members), devices, strict=True))
    metadata = label.bytes_needed(
        label.JOURNAL_OFFSET + journal_size(geometry, consistency), label.PAGE_BYTES
    )
    room = size_bytes - metadata - max(size_bytes // 200, MIB)
    if room < geometry.stripe_unit_bytes:
        raise RefusedError(
            f"{smallest} is too small by {format_size(geometry.stripe_unit_bytes - room)}; use larger devices"
        )
    return room


async def _erase(directory: Directory, members: Sequence[Member], spec: Spec, progress: Progress) -> None:
    """The initial sync. Spares are zeroed only up to their data area, which a rebuild fills."""
    slots = spec.geometry.slots
    ends = [spec.marker_offset if index < slots else spec.data_offset_bytes for index in range(len(members))]
    total = sum(ends)
    async with trio.open_nursery() as nursery:
        for member, end in zip(members, ends, strict=True):
            nursery.start_soon(directory.backing_of(member).erase, end, lambda done: progress(done, total))
