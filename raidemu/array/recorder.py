"""Writing the state to the labels.

A version goes out in two rounds, one for each copy of the label. The second round is *sealed*: it
tells a later assembly that the first reached everybody, so a member with less is out of date. Nothing
acts on a version before both rounds are over.
"""

import random

import msgspec
import trio

from raidemu.array.controller import Controller
from raidemu.array.parts import Copy, MemberState
from raidemu.array.record import (
    LINEAGE_RUNS,
    ColumnRecord,
    CopyRecord,
    JobRecord,
    Mark,
    MemberRecord,
    Ranges,
    Record,
    decode,
    encode,
)
from raidemu.array.state import ArrayState
from raidemu.errors import DataLostError
from raidemu.members import label
from raidemu.ranges import RangeSet

_MOST_RANGES = 16384


def _trimmed_lineage(state: ArrayState, record: Record) -> tuple[Mark, ...]:
    """The recent runs, and those in which absent members last had a label, however long ago."""
    kept = set(record.lineage[-LINEAGE_RUNS:])
    for member in state.members.values():
        if member.copies and not member.present:
            kept.update([mark for mark in record.lineage if mark.events >= member.min_events][:2])
    return tuple(mark for mark in record.lineage if mark in kept)


class Recorder:
    def __init__(
        self, state: ArrayState, controller: Controller, record: Record, events: int, chance: random.Random
    ) -> None:
        """`events` is the highest count on any label, trusted or not."""
        self._state = state
        self._controller = controller
        self._ancestry = _trimmed_lineage(state, record)
        self._chance = chance
        self._mark = Mark(self.fresh_number(), events)
        self._sealed = record.sealed
        self._written = record.written
        self._saved = 0
        self._lock = trio.Lock()
        self.last_seconds = 0.0
        """How long the latest two rounds took."""

    def fresh_number(self) -> int:
        return self._chance.getrandbits(48)

    def knows(self, mark: Mark) -> bool:
        """Whether a version is an ancestor of the present state."""
        return mark.is_in((*self._ancestry, self._mark))

    @property
    def is_behind(self) -> bool:
        """Whether `save_urgent` has work to do."""
        return self._saved < self._state.urgent

    async def save(self) -> None:
        await self.save_up_to(self._state.changes)

    async def save_urgent(self) -> None:
        while self.is_behind:
            await self.save_up_to(self._state.urgent)

    async def save_up_to(self, changes: int) -> None:
        """Raises DataLostError if no member is left to take a label."""
        if self._saved >= changes:
            return
        async with self._lock:
            with trio.CancelScope(shield=True):
                while self._saved < changes:
                    await self._write_version()

    async def _write_version(self) -> None:
        state = self._state
        # Flush first, so that the labels may count what was healed as done.
        await self._controller.flush_if_healed()
        members, changes, started = state.present(), state.changes, trio.current_time()
        if not members:
            raise DataLostError("no member is left")
        self._mark = mark = Mark(self._mark.run, self._mark.events + 1)
        if state.announces_writes:
            self._written, state.announces_writes = mark, False

        record = self._snapshot()
        if not await self._write_round(members, record):
            return
        for member in members:
            member.min_events = mark.events
        self._sealed, reached = mark, {member.id for member in members}
        stamped = tuple(
            msgspec.structs.replace(member, min_events=mark.events) if member.id in reached else member
            for member in record.members
        )
        if await self._write_round(members, msgspec.structs.replace(record, sealed=mark, members=stamped)):
            self._saved, self.last_seconds = changes, trio.current_time() - started

    async def _write_round(self, members: list[MemberState], record: Record) -> bool:
        payload, outcomes = encode(record), []

        async def write(member: MemberState) -> None:
            assert member.device is not None
            # The older copy goes first, so that a torn write never costs the member its newest label.
            offset = label.label_offsets(member.device.size_bytes)[member.older_label]
            outcomes.append(
                done := await self._controller.write_metadata(member, offset, label.seal(member.id, payload))
            )
            member.older_label ^= done

        await self._controller.each(members, write)
        return all(outcomes)

    def _snapshot(self) -> Record:
        """Past the label's capacity, ranges are merged. That can only make fewer bytes trusted."""
        limit = _MOST_RANGES
        while limit:
            record = self._record(limit)
            # The margin is for the event counts that sealing adds.
            if len(payload := encode(record)) + 32 * len(record.members) < label.MAX_PAYLOAD_BYTES:
                # To crash here leaves the array as it was. To write this would leave it without labels.
                if decode(payload) is None:
                    break
                return record
            limit //= 2
        raise RuntimeError("the state makes no label that could be read back")

    def _record(self, range_limit: int) -> Record:
        state, now = self._state, trio.current_time()

        def stored(ranges: RangeSet) -> Ranges:
            ranges.coarsen(range_limit)
            return tuple(ranges)

        def copy_record(copy: Copy) -> CopyRecord:
            job = state.jobs.index(copy.job) if copy.job else None
            return CopyRecord(copy.member.id, copy.layer, stored(copy.durably_stale()), job, copy.owed_bytes)

        columns = []
        for group, homes in zip(state.groups, state.layout.homes, strict=True):
            for column, (copies, home) in enumerate(zip(group.columns, homes, strict=True)):
                first = copies[0]
                at_home = first.member is state.slots[home.slot] and first.layer == home.layer
                if len(copies) > 1 or not at_home or first.stale or first.healed or first.job or group.window:
                    columns.append(ColumnRecord(group.index, column, tuple(map(copy_record, copies))))
        return Record(
            spec=state.spec,
            lineage=(*self._ancestry, self._mark),
            sealed=self._sealed,
            written=self._written,
            members=tuple(
                MemberRecord(
                    one.id,
                    one.slot,
                    one.string,
                    one.presence,
                    one.reason,
                    one.min_events,
                    one.retiring,
                    one.left_behind,
                    stored(RangeSet(one.doubtful)),
                )
                for one in state.members.values()
            ),
            slots=tuple(owner.id for owner in state.slots),
            columns=tuple(columns),
            unsynced=stored(RangeSet(span for group in state.groups for span in group.unsynced)),
            jobs=tuple(JobRecord(job.kind, job.member, job.elapsed(now), job.bytes) for job in state.jobs),
            finished=tuple(state.finished),
            clean=state.clean,
            doubt_accepted=state.doubt_accepted,
            journal_epoch=state.journal_epoch,
            max_rate=state.max_rate,
            min_rate=state.min_rate,
            form=state.form,
            policy=state.policy,
        )
