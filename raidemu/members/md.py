"""Members of Linux md arrays: the superblock of linux/raid/md_p.h, and a read-only view of the data."""

import enum
import errno
import struct
from dataclasses import dataclass

from raidemu.errors import RefusedError
from raidemu.members.label import JOURNAL_OFFSET, PAGE_BYTES
from raidemu.members.member import Buffers, Layer, Member, read_insistently, total_bytes
from raidemu.ranges import RangeSet
from raidemu.units import KIB, round_up

SPARE, FAULTY = 0xFFFF, 0xFFFE
_SECTOR = 512
_MAGIC = struct.pack("<I", 0xA92B4EFC)
_NOTHING = 2**64 - 1
_ROLES_AT, _CHECKSUM_AT = 256, 216
_FIELDS = struct.Struct("<4xII4x16s32sQiIQII32xQQQ8xI20xBBHi8xQQII")


class Feature(enum.IntFlag):
    BITMAP = 1
    RECOVERING = 2
    RESHAPE = 4
    BAD_BLOCKS = 8
    REPLACEMENT = 16
    RESHAPE_BACKWARDS = 32
    NEW_OFFSET = 64
    RECOVERY_BITMAP = 128
    CLUSTERED = 256
    JOURNAL = 512
    PARITY_LOG = 1024
    PARITY_LOGS = 2048
    RAID0_LAYOUT = 4096


@dataclass(frozen=True)
class Superblock:
    version: str
    features: int
    uuid: str
    created: int
    level: int
    layout: int
    chunk_bytes: int
    roles_in_array: int
    used_bytes: int
    """Of each member. RAID 0 leaves it at 0, and uses all of `data_bytes`."""
    offset_bytes: int
    data_offset_bytes: int
    data_bytes: int
    number: int
    roles: tuple[int, ...]
    """By the number of each device that the array has had."""
    write_mostly: bool
    events: int
    synced_bytes: int | None
    """None if all is in sync."""
    bad: RangeSet

    def role_of(self, other: "Superblock") -> int:
        return self.roles[other.number] if other.number < len(self.roles) else SPARE


async def read_superblock(member: Member) -> Superblock | None:
    """Raises RefusedError, with the reason, for one that is damaged or too old."""
    end = member.size_bytes // _SECTOR * _SECTOR
    places = {"1.1": 0, "1.2": PAGE_BYTES, "1.0": (end - 8 * KIB) // PAGE_BYTES * PAGE_BYTES}
    found, damaged = [], False
    for version, offset in places.items():
        if 0 <= offset <= end - PAGE_BYTES and (
            page := await read_insistently(member, offset, PAGE_BYTES)
        ).startswith(_MAGIC):
            superblock = await _decode(member, version, offset, page)
            found += [superblock] if superblock else []
            damaged |= not superblock
    if found:
        return max(found, key=lambda superblock: superblock.created)
    if damaged:
        raise RefusedError("its md superblock is damaged, or the image has another size than the member had")
    offset = end // (64 * KIB) * 64 * KIB - 64 * KIB
    if offset >= 0 and (await read_insistently(member, offset, PAGE_BYTES))[:4] in (_MAGIC, _MAGIC[::-1]):
        raise RefusedError("it has md metadata 0.90, and only 1.0, 1.1 and 1.2 can be read")
    return None


async def _decode(member: Member, version: str, offset: int, page: bytes) -> Superblock | None:
    (
        major, features, uuid, _, created, level, layout, used, chunk, roles_in_array, data_offset, data_size,
        own_offset, number, flags, bad_shift, bad_size, bad_offset, events, synced, checksum, devices,
    ) = _FIELDS.unpack_from(page)  # fmt: skip
    length = _ROLES_AT + 2 * devices
    if major != 1 or own_offset * _SECTOR != offset or length > PAGE_BYTES:
        return None
    summed = (page[:_CHECKSUM_AT] + bytes(4) + page[_CHECKSUM_AT + 4 : length]).ljust(
        round_up(length, 4), b"\0"
    )
    total = sum(word for (word,) in struct.iter_unpack("<I", summed))
    if (total + (total >> 32)) & 0xFFFFFFFF != checksum:
        return None
    bad = RangeSet()
    if features & Feature.BAD_BLOCKS:
        start = offset + bad_offset * _SECTOR
        low, high = start - start % PAGE_BYTES, round_up(start + bad_size * _SECTOR, PAGE_BYTES)
        if not bad_offset or low < 0 or high > member.size_bytes or bad_size * _SECTOR > PAGE_BYTES:
            return None
        log = (await read_insistently(member, low, high - low))[start - low :][: bad_size * _SECTOR]
        for (entry,) in struct.iter_unpack("<Q", log):
            if entry == _NOTHING:
                break
            first, count = divmod(entry, 1024)
            bad.add((first << bad_shift) * _SECTOR, (first + count << bad_shift) * _SECTOR)
    return Superblock(
        version=version,
        features=features,
        uuid=uuid.hex(":", 4),
        created=created & (1 << 40) - 1,
        level=level,
        layout=layout,
        chunk_bytes=chunk * _SECTOR,
        roles_in_array=roles_in_array,
        used_bytes=used * _SECTOR,
        offset_bytes=offset,
        data_offset_bytes=data_offset * _SECTOR,
        data_bytes=data_size * _SECTOR,
        number=number,
        roles=struct.unpack_from(f"<{devices}H", page, _ROLES_AT),
        write_mostly=bool(flags & 1),
        events=events,
        synced_bytes=None if synced == _NOTHING else synced * _SECTOR,
        bad=bad,
    )


class MdView(Layer):
    """Shows the data where a member of our own has it, and the superblock in place of our label.

    Sectors on md's bad-block list may hold old data, so they are unreadable here.
    """

    def __init__(self, inner: Member, superblock: Superblock) -> None:
        super().__init__(inner)
        self._superblock = superblock

    def _translate(self, offset: int, buffers: Buffers) -> int | None:
        if offset < JOURNAL_OFFSET:
            return self._superblock.offset_bytes
        offset += self._superblock.data_offset_bytes - JOURNAL_OFFSET
        return None if self._superblock.bad.overlaps(offset, offset + total_bytes(buffers)) else offset

    def read_now(self, offset: int, buffers: Buffers) -> float | None:
        return None if (at := self._translate(offset, buffers)) is None else self.inner.read_now(at, buffers)

    async def read(self, offset: int, buffers: Buffers) -> None:
        if (at := self._translate(offset, buffers)) is None:
            raise OSError(errno.ENODATA, "the sector is on md's bad-block list")
        await self.inner.read(at, buffers)

    async def write(self, offset: int, buffers: Buffers, *, durable: bool = False) -> None:
        raise OSError(errno.EROFS, "a member of an md array is never written")

    def guard(self, marker_offset: int) -> None:
        """It has no end marker."""
