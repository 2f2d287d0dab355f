"""Which job fills which copies, and how far it has got."""

from raidemu.array.parts import Copy, Job, MemberState
from raidemu.array.record import JobKind
from raidemu.array.state import ArrayState


def give_job(state: ArrayState, copy: Copy, kind: JobKind, member_id: int | None) -> None:
    copy.job = next((job for job in state.jobs if (job.kind, job.member) == (kind, member_id)), None)
    if copy.job is None:
        copy.job = Job(kind, member_id)
        state.jobs.append(copy.job)
    copy.owed_bytes = _remaining_bytes(state, copy)


def start_catch_up(state: ArrayState, member: MemberState) -> None:
    """A member has returned."""
    stale = [
        copy for copy in member.copies if copy.stale and not copy.job and copy.column != copy.group.fading
    ]
    wholly = all(copy.stale.covers(copy.group.start, copy.group.end) for copy in stale)
    for copy in stale:
        give_job(state, copy, JobKind.REBUILD if wholly else JobKind.CATCH_UP, member.id)


def copies_of(state: ArrayState, job: Job) -> list[Copy]:
    return [copy for member in state.members.values() for copy in member.copies if copy.job is job]


def progress_of(state: ArrayState, job: Job) -> tuple[int, int]:
    """(bytes done, bytes in all)."""
    if job.kind is JobKind.RESYNC:
        total, left = job.bytes, sum(group.unsynced.total() for group in state.groups)
    else:
        copies = copies_of(state, job)
        total = sum(copy.owed_bytes for copy in copies)
        left = sum(_remaining_bytes(state, copy) for copy in copies)
    return max(total - left, 0), total


def _remaining_bytes(state: ArrayState, copy: Copy) -> int:
    return sum(state.layout.column_bytes(copy.column, start, end) for start, end in copy.stale)
