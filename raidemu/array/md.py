"""Assembling a Linux md array for reading. Its superblocks are turned into a record like our own."""

import math
import operator
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import msgspec

from raidemu.array.assembly import Assembly, Found
from raidemu.array.create import first_record, new_spec
from raidemu.array.record import (
    ColumnRecord,
    Consistency,
    CopyRecord,
    Label,
    MdOrigin,
    MemberRecord,
    Ranges,
    Record,
    Spec,
    layout_of,
)
from raidemu.errors import InputError, RefusedError
from raidemu.layout.geometry import parse_geometry
from raidemu.members.md import FAULTY, SPARE, Feature, MdView, Superblock
from raidemu.members.member import Member
from raidemu.units import KIB

_PARITY_LAYOUTS = {
    0: "left-asymmetric",
    1: "right-asymmetric",
    2: "left-symmetric",
    3: "right-symmetric",
    5: "dedicated",
}
_MIRROR_LAYOUTS = {0x102: "near", 0x201: "far", 0x10201: "offset"}
_OTHER_LAYOUTS = {4: "parity-first", 8: "ddf-zero-restart", 9: "ddf-N-restart", 10: "ddf-N-continue"}
_SHAPE = operator.attrgetter("level", "layout", "chunk_bytes", "roles_in_array", "used_bytes")
_UNREADABLE_FEATURES = {
    Feature.RESHAPE
    | Feature.RESHAPE_BACKWARDS
    | Feature.NEW_OFFSET: "has a reshape in progress; let md finish it",
    Feature.JOURNAL: "has a write journal, which may hold newer data; assemble it with mdadm",
    Feature.CLUSTERED: "is clustered, so its superblocks do not show what is in sync; assemble it with mdadm",
}


class Candidate(NamedTuple):
    path: str
    device: Member
    superblock: Superblock


def assemble_md(candidates: list[Candidate], dress: Callable[[Member], Member]) -> Assembly:
    """Member ids are md's roles. The superblock with the highest event count says who has which."""
    (uuid, most), *others = Counter(one.superblock.uuid for one in candidates).most_common()
    if others and others[0][1] == most:
        raise RefusedError(
            f"the md arrays {uuid} and {others[0][0]} are mixed here; keep each in its own directory"
        )
    own = sorted(
        (one for one in candidates if one.superblock.uuid == uuid), key=lambda one: -one.superblock.events
    )
    newest = own[0].superblock
    ignored = {
        one.path: "it belongs to another md array" for one in candidates if one.superblock.uuid != uuid
    }
    flaws = {one.path: _flaw(one, own[0]) for one in own}
    # md does not keep the superblocks of spares up to date.
    sound = [one for one in own if not flaws[one.path] and newest.role_of(one.superblock) != SPARE]
    _refuse_unsafe_features([own[0], *sound])

    holders: dict[int, Candidate] = {}
    spares = []
    for one in sorted(own, key=lambda one: bool(flaws[one.path])):
        role = (one.superblock if flaws[one.path] else newest).role_of(one.superblock)
        if role == SPARE and not flaws[one.path]:
            spares.append(one)
        elif role >= newest.roles_in_array or (role in holders and flaws[one.path]):
            ignored[one.path] = flaws[one.path] or "it has no role in the array"
        elif holders.setdefault(role, one) is not one:
            raise RefusedError(
                f"{holders[role].path} and {one.path} both have role {role}; move one out of the directory"
            )

    spec = _spec(newest, sound)
    holders |= dict(enumerate(spares, newest.roles_in_array))
    record = first_record(spec)
    members = (
        *record.members,
        *(MemberRecord(number) for number in holders if number >= newest.roles_in_array),
    )
    record = msgspec.structs.replace(
        record, members=members, unsynced=_unsynced(spec, [one.superblock for one in sound])
    )
    record = msgspec.structs.replace(record, columns=_doubtful(record, newest, sound))
    assembly = Assembly(
        record, newest.events, ignored=ignored, md=MdOrigin(newest.version, newest.data_offset_bytes)
    )
    for number, (path, device, superblock) in holders.items():
        assembly.members[number] = Found(path, dress(MdView(device, superblock)), Label(number, record, 0))
        needed = spec.member_bytes * (number < newest.roles_in_array)
        if flaw := flaws[path]:
            assembly.rejected[number] = flaw
        elif min(superblock.data_bytes, device.size_bytes - superblock.data_offset_bytes) < needed:
            assembly.rejected[number] = "it is shorter than the array needs"
    return assembly


def _flaw(one: Candidate, reference: Candidate) -> str | None:
    own, newest = one.superblock, reference.superblock
    role, believed = newest.role_of(own), own.role_of(own)
    # Had it merely dropped out, it would name a device that is still there, or one in the newest's role.
    shares_no_device = all(
        max(pair) >= own.roles_in_array for pair in zip(own.roles, newest.roles, strict=False)
    )
    if (
        believed < own.roles_in_array
        and shares_no_device
        and newest.role_of(newest) not in (SPARE, *own.roles)
    ):
        raise RefusedError(
            f"{reference.path} and {one.path} were each used without the other, and cannot be merged; "
            "move the side that you do not want out of the directory"
        )
    if role == believed == SPARE:
        return None
    # As in the kernel: a crash between two superblocks' updates leaves a sound member one event behind.
    if role != believed or role == FAULTY or own.events + 1 < newest.events:
        return f"it is stale, with event count {own.events} against {newest.events}"
    if own.features & (Feature.RECOVERING | Feature.REPLACEMENT):
        return "md had not finished rebuilding it"
    if _SHAPE(own) != _SHAPE(newest):
        return "its superblock describes another geometry than the newest"
    return None


def _refuse_unsafe_features(members: list[Candidate]) -> None:
    for path, _, superblock in members:
        for features, problem in _UNREADABLE_FEATURES.items():
            if superblock.features & features:
                raise RefusedError(f"the md array of {path} {problem}")
        if unknown := superblock.features & ~sum(map(int, Feature)):
            raise RefusedError(
                f"the md array of {path} has unknown features {unknown:#x}; assemble it with mdadm"
            )


def _placement(newest: Superblock) -> str | None:
    level, layout = newest.level, newest.layout
    if level not in (0, 1, 4, 5, 6, 10):
        name = {-1: "linear", -4: "multipath"}.get(level, level)
        raise RefusedError(f"md level {name} cannot be read; the levels that can are 0, 1, 4, 5, 6 and 10")
    known = _MIRROR_LAYOUTS if level == 10 else _PARITY_LAYOUTS
    if level < 5 or layout in known:
        return known[layout] if level >= 5 else None
    name = _OTHER_LAYOUTS.get(layout, f"{layout}")
    if level == 10:
        spread = "offset" if layout >> 16 & 1 else "far"
        name = f"{layout:#x} (near={layout & 255}, {spread}={layout >> 8 & 255})"
    readable = "n2, f2 and o2" if level == 10 else "the four rotating ones and parity-last"
    raise RefusedError(f"md's RAID {level} layout {name} cannot be read; those that can are {readable}")


def _spec(newest: Superblock, sound: list[Candidate]) -> Spec:
    placement, level, member_bytes, unit = (
        _placement(newest),
        newest.level,
        newest.used_bytes,
        newest.chunk_bytes,
    )
    if level == 1:
        unit, level = math.gcd(member_bytes, 64 * KIB), int(newest.roles_in_array > 1)
    elif level == 0 and unit:
        sizes = {
            one.data_bytes - one.data_bytes % unit for one in (newest, *(one.superblock for one in sound))
        }
        if len(sizes) > 1:
            raise RefusedError(
                "the md RAID 0 has members of unequal size, which cannot be read; assemble it with mdadm"
            )
        member_bytes = sizes.pop()
    try:
        geometry = parse_geometry(
            f"raid{level}", members=newest.roles_in_array, placement=placement, stripe_unit_bytes=unit
        )
        sector_bytes = max((one.device.sector_bytes for one in sound), default=512)
        spec = new_spec(geometry, member_bytes, Consistency.NONE, sector_bytes)
    except InputError as error:
        raise RefusedError(
            f"the md array's geometry cannot be read: {str(error).partition(';')[0]}"
        ) from None
    return msgspec.structs.replace(spec, array_id=newest.uuid)


def _unsynced(spec: Spec, superblocks: list[Superblock]) -> Ranges:
    """Where md stopped uncleanly or in a resync, its checks are not trusted."""
    layout = layout_of(spec)
    synced = min(
        (one.synced_bytes for one in superblocks if one.synced_bytes is not None), default=layout.addresses
    )
    # RAID 10 counts a resync along the volume, and the others along a member. Either is an address.
    synced -= synced % layout.unit_bytes
    return ((synced, layout.addresses),) if layout.code.check_units and synced < layout.addresses else ()


def _doubtful(record: Record, newest: Superblock, sound: list[Candidate]) -> tuple[ColumnRecord, ...]:
    """Where sound members must not be read."""
    superblocks, stale = [one.superblock for one in sound], record.unsynced
    if newest.level == 0 and len(sound) < newest.roles_in_array:
        # Where a chunk lies depends on the size of the missing member, which nobody else records.
        stale = ((0, layout_of(record.spec).addresses),)
    elif newest.level == 1 and stale and not all(one.write_mostly for one in superblocks):
        # With write-behind, these may lack writes that were acknowledged.
        superblocks = [one for one in superblocks if one.write_mostly]
    else:
        return ()
    return tuple(
        ColumnRecord(0, role, (CopyRecord(role, 0, stale),)) for role in map(newest.role_of, superblocks)
    )
