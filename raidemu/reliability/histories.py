"""Running histories, with importance sampling for losses that are too rare to be seen.

Each history runs as nature would have it. Every loss belongs to one *episode* of one group, which lasts
from a failure until the group is whole again. So the chance of a loss is the expected sum, over the
episodes that begin, of the chance that each ends in a loss.

To estimate that, the world is forked where an episode begins. In the fork, the disks and strings under
the group also fail at an extra rate, high enough to make a loss likely, and a weight keeps the ratio of
the path's true likelihood to its likelihood in the fork. The weight of a loss is an unbiased estimate
whatever the lifetimes and repair times are. The rest of the array runs unchanged, so its size does not
spoil the weights.
"""

import math

import numpy as np

from raidemu.jit import compiled_bare
from raidemu.reliability.events import begin, failure_rate, happen, risk, width_now
from raidemu.reliability.world import NOWHERE, Records, World

BINS = 64
"""A curve has this many equal steps of time. One more entry holds its second half alone."""
SEEN, WEIGHT, SQUARE = range(3)
"""The rows of a curve: losses seen so far, the sum of the histories' weights, and that of their squares."""

_FORCED_BEYOND_TOLERANCE = 4
_CHEAP_FORK_BAYS = 400


@compiled_bare
def _copy(source: Records, target: Records) -> None:
    for at in range(len(source)):
        target[at] = source[at]


@compiled_bare
def _is_lost(w: World) -> bool:
    for at in range(w.status[0].touched):
        chance = risk(w, w.touched[at])
        if chance and np.random.random() < chance:
            return True
    return False


@compiled_bare
def run_lifetimes(fresh: Records, w: World, seed: int, lives: Records, most_work: int) -> int:
    """Fill `lives` with times to a loss, and return the work done. Beyond `most_work` it gives up."""
    np.random.seed(seed)
    work, status = 0, w.status[0]
    for history in range(len(lives)):
        _copy(fresh, w.raw)
        begin(w)
        work += 1 + w.rules[0].bays // 8
        while not (status.touched and _is_lost(w)):
            if work + status.work > most_work:
                return most_work + 1
            status.now = w.due[w.earliest[1]]
            happen(w, w.earliest[1])
        lives[history] = status.now
        work += status.work
    return work


@compiled_bare
def run_missions(
    fresh: Records,
    w: World,
    fork: World,
    seed: int,
    count: int,
    horizon: float,
    curve: Records,
    own: Records,
    lists: Records,
) -> int:
    """Add histories up to the horizon to `curve`, and return the work done. `own` and `lists` are scratch."""
    np.random.seed(seed)
    rules, status = w.rules[0], w.status[0]
    work = 0
    for _ in range(count):
        _copy(fresh, w.raw)
        begin(w)
        work += 1 + rules.bays // 8
        scored = False
        while w.due[w.earliest[1]] < horizon:
            clock = w.earliest[1]
            status.now = w.due[clock]
            happen(w, clock)
            if not status.touched:
                continue
            # A large world is slow to copy, so only some of its many episodes are followed.
            share = min(1.0, _CHEAP_FORK_BAYS / rules.bays) if clock < rules.bays else 1.0
            if share == 1 or np.random.random() < share:
                _copy(w.raw, fork.raw)
                scored |= _follow(fork, 1 / share, horizon, own, lists[0], lists[1])
                work += fork.status[0].work - status.work + rules.bays // 40
            if _is_lost(w):
                for step in range(int(status.now / horizon * BINS), BINS):
                    curve[SEEN, step] += 1
                curve[SEEN, BINS] += status.now >= horizon / 2
                break
        work += status.work
        total = late = 0.0
        for step in range(BINS + 1 if scored else 0):
            late += own[step] if step >= BINS // 2 else 0
            total = total + own[step] if step < BINS else late
            own[step] = 0
            curve[WEIGHT, step] += total
            curve[SQUARE, step] += total * total
    return work


@compiled_bare
def _follow(w: World, weight: float, horizon: float, own: Records, groups: Records, targets: Records) -> bool:
    """Follow the episodes that the last event began, and add the weight of a loss in them to `own`."""
    rules, status = w.rules[0], w.status[0]
    began, followed, forced, scored = status.serial, status.touched, 0, False
    _copy(w.touched[:followed], groups)
    strings = rules.bays + rules.columns
    # The extra failures go half to disks and half to strings, if those fail at all.
    string_share = 0.5 if rules.string_mttf < math.inf else 0.0
    while True:
        for at in range(status.touched):
            chance = risk(w, w.touched[at])
            if chance and w.groups[w.touched[at]].since == began:
                own[int(status.now / horizon * BINS)] += weight * chance
                scored = True
            weight *= 1 - chance
        followed, count, extra = _aim(w, began, horizon, groups, followed, targets)
        if not followed or not weight:
            return scored
        if forced >= rules.young_tolerance + _FORCED_BEYOND_TOLERANCE:
            extra = 0.0

        clock = w.earliest[1]
        time = status.now + np.random.standard_exponential() / extra if extra else math.inf
        if time < w.due[clock]:
            clock = targets[int(np.random.random() * count)]
            if np.random.random() < string_share:
                clock = strings + w.bays[clock].string
        else:
            time = w.due[clock]
        if time >= horizon:
            return scored
        weight *= math.exp(extra * (time - status.now))
        status.now = time

        if extra and (clock < rules.bays or strings <= clock < strings + rules.strings):
            aimed = 0.0
            for at in range(count):
                aimed += (targets[at] == clock) * (1 - string_share)
                aimed += (w.bays[targets[at]].string == clock - strings) * string_share * (clock >= strings)
            if aimed:
                natural = 1 / rules.string_mttf
                if clock < rules.bays:
                    natural = failure_rate(w.hazard, rules.shape, time - w.bays[clock].born)
                weight *= natural / (natural + extra * aimed / count)
                forced += 1
        happen(w, clock)


@compiled_bare
def _aim(
    w: World, began: int, horizon: float, groups: Records, followed: int, targets: Records
) -> tuple[int, int, float]:
    """Drop the episodes that are over, and list the bays that the others depend on.

    Returns both counts, and the extra rate at which enough of those bays fail before the next recovery.
    """
    rules, status = w.rules[0], w.status[0]
    kept = count = 0
    missing, recovery = rules.young_tolerance + 1, math.inf
    for at in range(followed):
        group = w.groups[groups[at]]
        if group.since != began or not group.down:
            continue
        groups[kept] = groups[at]
        kept += 1
        missing = min(missing, (rules.young_tolerance if group.young else rules.tolerance) + 1 - group.down)
        first = groups[at] * rules.width
        for number in range(first, first + width_now(rules, status, group)):
            column = w.columns[number]
            if not column.down:
                targets[count] = column.host
                count += 1
            elif column.host != NOWHERE:
                recovery = min(recovery, w.due[rules.bays + number])
            elif status.backlog >= rules.rebuild_at:
                string = w.bays[column.home].string
                down = string != NOWHERE and w.string_down[string]
                clock = rules.bays + rules.columns + (string if down else rules.strings)
                recovery = min(recovery, w.due[clock] + rules.rebuild)
    status.work += count // 50
    if not count:
        return kept, 0, 0.0
    window = min(max(recovery - status.now, rules.rebuild / 2), horizon - status.now)
    natural = count * w.hazard[2, -1]
    return kept, count, max(max(missing, 1) / window - natural, 0.0)
