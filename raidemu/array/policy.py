"""What an array does about failures when it has a choice."""

from raidemu.array.parts import MemberState
from raidemu.array.record import JobKind, Policy
from raidemu.array.state import ArrayState
from raidemu.errors import InputError
from raidemu.layout.forms import is_two_pairs
from raidemu.layout.layout import Layout


def check_policy(policy: Policy, created: Layout, now: Layout) -> None:
    most = max(now.code.tolerance if now.fading is None else 1, 1)
    if policy.rebuild_at < 1:
        raise InputError("--rebuild-at counts failed members; give 1 or more")
    if policy.rebuild_at > most:
        raise InputError(
            f"{now.spelled} can lose data before {policy.rebuild_at} members have failed; lower "
            f"--rebuild-at to {most}"
        )
    if policy.reorganise and not is_two_pairs(created):
        raise InputError(
            "--reorganise is for two mirrored pairs: raid10:4 with near copies, or two groups of raid1:2"
        )


def deferred(state: ArrayState) -> set[MemberState]:
    """The absent members that are not to be rebuilt yet. None waits while others are being filled."""
    firsts = (group.columns[column][0] for group in state.groups for column in group.irregular)
    absent = {copy.member for copy in firsts if not copy.member.present}
    due = len(absent) >= min(state.policy.rebuild_at, state.layout.code.tolerance)
    return (
        set() if due or any(job.kind in (JobKind.REBUILD, JobKind.HARDEN) for job in state.jobs) else absent
    )
