"""What a label says. Every member carries the same record; docs/format.md explains the fields."""

import enum
import functools
from typing import Annotated, NamedTuple

import msgspec

from raidemu.errors import InputError, choose
from raidemu.layout.decluster import Table
from raidemu.layout.forms import Form, in_form, is_two_pairs
from raidemu.layout.geometry import Geometry
from raidemu.layout.layout import Layout
from raidemu.members import label
from raidemu.members.member import Member

MAX_REGIONS = 4000
LINEAGE_RUNS = 64
DEFAULT_MIN_RATE = 50_000_000

Count = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]
Seconds = Annotated[float, msgspec.Meta(ge=0)]
Ranges = tuple[tuple[Count, Count], ...]


class Consistency(enum.Enum):
    BITMAP = "bitmap"
    JOURNAL = "journal"
    NONE = "none"

    @classmethod
    def named(cls, word: str) -> "Consistency":
        return cls(choose("consistency", word, (mode.value for mode in cls)))


class Presence(enum.Enum):
    PRESENT = "present"
    MISSING = "missing"
    """Out of reach. It is taken back when it reappears."""
    FAILED = "failed"
    """It stays out until somebody adds it again."""


class JobKind(enum.Enum):
    REBUILD = "rebuild"
    CATCH_UP = "catch-up"
    REPLACE = "replace"
    COPY_BACK = "copy-back"
    RESYNC = "resync"
    HARDEN = "harden"
    REORGANISE = "reorganise"
    RESTORE = "restore"


class _Stored(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    pass


class Mark(_Stored, frozen=True, array_like=True):
    """Names one version of the record: the run (writable opening) that wrote it, and the event count."""

    run: Count
    events: Count

    def is_in(self, lineage: "tuple[Mark, ...]") -> bool:
        """Whether this version is part of a history, which is given by the last version of each run."""
        return any(self.run == last.run and self.events <= last.events for last in lineage)


class Spec(_Stored, frozen=True):
    """What is fixed at creation."""

    array_id: str
    geometry: Geometry
    table: Table
    member_bytes: Count
    data_offset_bytes: Count
    sector_bytes: Count
    consistency: Consistency
    journal_bytes: Count
    region_bytes: Count

    @property
    def marker_offset(self) -> int:
        return label.marker_offset(self.data_offset_bytes, self.member_bytes)

    @property
    def bytes_needed(self) -> int:
        return label.bytes_needed(self.data_offset_bytes, self.member_bytes)


class Policy(_Stored, frozen=True):
    rebuild_at: Count = 1
    """No rebuild starts until this many members are absent."""
    reorganise: bool = False


PLAIN_POLICY = Policy()


class MemberRecord(_Stored, frozen=True):
    id: Count
    slot: Count | None = None
    string: Count | None = None
    presence: Presence = Presence.PRESENT
    reason: str = ""
    min_events: Count = 0
    retiring: bool = False
    left_behind: bool = False
    doubtful: Ranges = ()


class CopyRecord(_Stored, frozen=True):
    member: Count
    layer: Count
    stale: Ranges = ()
    job: Count | None = None
    owed_bytes: Count = 0


class ColumnRecord(_Stored, frozen=True):
    group: Count
    column: Count
    copies: Annotated[tuple[CopyRecord, ...], msgspec.Meta(min_length=1)]


class JobRecord(_Stored, frozen=True):
    kind: JobKind
    member: Count | None
    seconds: Seconds
    bytes: Count


class Record(_Stored, frozen=True):
    spec: Spec
    lineage: Annotated[tuple[Mark, ...], msgspec.Meta(min_length=1)]
    """The last version of each recent run, oldest first. The final entry is this version."""
    sealed: Mark
    """The newest version known to have reached every member that was present."""
    written: Mark
    """The newest version that announced writes to the volume."""
    members: tuple[MemberRecord, ...]
    slots: tuple[Count, ...]
    columns: tuple[ColumnRecord, ...] = ()
    unsynced: Ranges = ()
    jobs: tuple[JobRecord, ...] = ()
    finished: tuple[JobRecord, ...] = ()
    clean: bool = True
    doubt_accepted: bool = False
    journal_epoch: Count = 0
    max_rate: Count = 0
    min_rate: Count | None = None
    form: Form = None
    policy: Policy = PLAIN_POLICY

    @property
    def events(self) -> int:
        return self.lineage[-1].events

    @property
    def rank(self) -> tuple[int, int]:
        """Orders versions. An unsealed version was never acted on, so it counts for less."""
        return self.sealed.events, self.events

    def descends_from(self, mark: Mark) -> bool:
        return mark.is_in(self.lineage)


class MdOrigin(NamedTuple):
    """For an array of Linux md's."""

    metadata: str
    data_offset_bytes: int


class Label(NamedTuple):
    member_id: int
    record: Record
    older_copy: int
    """Which of the member's two copies to overwrite first."""


def layout_of(spec: Spec, form: Form = None) -> Layout:
    return in_form(_created_layout(spec), form)


@functools.lru_cache(maxsize=8)
def _created_layout(spec: Spec) -> Layout:
    return Layout(spec.geometry, spec.member_bytes, spec.table)


def encode(record: Record) -> bytes:
    return msgspec.json.encode(record)


@functools.lru_cache(maxsize=8)
def decode(payload: bytes) -> Record | None:
    """None unless the payload is a record that the engine can act on."""
    try:
        record = msgspec.json.decode(payload, type=Record)
        return record if _spec_is_sound(record.spec) and _state_is_sound(record) else None
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError, InputError):
        return None


async def read_label(member: Member) -> Label | None:
    """The newer of the member's two labels. Raises OSError only if neither can be read."""
    labels, errors = [], []
    for copy, offset in enumerate(label.label_offsets(member.size_bytes)):
        try:
            envelope = await label.read_envelope(member, offset)
        except OSError as error:
            errors.append(error)
            continue
        if envelope and (record := decode(envelope.payload)):
            labels.append(Label(envelope.member_id, record, 1 - copy))
    if errors and not labels:
        raise errors[0]
    return max(labels, key=lambda found: found.record.rank, default=None)


@functools.lru_cache(maxsize=8)
def _spec_is_sound(spec: Spec) -> bool:
    geometry = spec.geometry
    if geometry.name != geometry.name.strip().lower().replace("_", "-") or not spec.table:
        return False
    geometry.check()
    if geometry.placement not in geometry.family.placements or spec.sector_bytes not in (512, 4096):
        return False
    if len(spec.table) != geometry.disklets or any(
        sorted(layer) != list(range(geometry.slots)) for layer in spec.table
    ):
        return False
    layout = layout_of(spec)
    return (
        layout.unit_bytes % spec.sector_bytes == 0
        and spec.journal_bytes % label.PAGE_BYTES == 0
        and (spec.journal_bytes >= 2 * layout.unit_bytes or spec.consistency is not Consistency.JOURNAL)
        and spec.data_offset_bytes == label.JOURNAL_OFFSET + spec.journal_bytes
        and spec.region_bytes % layout.unit_bytes == 0
        and spec.region_bytes * MAX_REGIONS >= layout.addresses
        and all(len({home.slot for home in group}) == len(group) for group in layout.homes)
    )


def _state_is_sound(record: Record) -> bool:
    layout, geometry = layout_of(record.spec, record.form), record.spec.geometry
    slots = len(layout.slot_keys)
    slot_of = {member.id: member.slot for member in record.members}

    def inside(ranges: Ranges, start: int, end: int) -> bool:
        sector = record.spec.sector_bytes
        return all(start <= low < high <= end and low % sector == high % sector == 0 for low, high in ranges)

    def sound(column: ColumnRecord) -> bool:
        start = column.group * layout.group_addresses
        return (
            column.group < layout.group_count
            and column.column < layout.placement.columns
            and all(
                slot_of.get(copy.member) is not None
                and copy.layer < geometry.disklets
                and (copy.job is None or copy.job < len(record.jobs))
                and inside(copy.stale, start, start + layout.group_addresses)
                for copy in column.copies
            )
        )

    return (
        len(slot_of) == len(record.members)
        and all(0 <= member_id < 2**31 and (slot or 0) < slots for member_id, slot in slot_of.items())
        and [slot_of.get(owner) for owner in record.slots] == list(range(slots))
        and (not record.policy.reorganise or is_two_pairs(layout_of(record.spec)))
        and record.descends_from(record.sealed)
        and inside(record.unsynced, 0, layout.addresses)
        and all(inside(member.doubtful, 0, layout.addresses) for member in record.members)
        and all(map(sound, record.columns))
    )
