"""The planner's test for lost data, compiled to judge millions of failure patterns.

Lost units can all be recovered exactly when their columns in the code's equations are independent.
"""

import math

import numpy as np

from raidemu.coding.codes import Code
from raidemu.coding.field import INVERSE, PRODUCT, Bytes, Ints
from raidemu.jit import compiled, compiled_bare


def count_fatal(code: Code, stripes: Ints, first: Ints, successors: int) -> int:
    """Count the patterns that lose data in any of `stripes`.

    `stripes[s, member]` is the position that the member holds in stripe s, or -1. Each row of `first`
    is a sorted pattern of members. It is judged with the next `successors` in lexicographic order.
    """
    columns = np.ascontiguousarray(code.equations.T)
    return _count(columns, code.tolerance, stripes, first.copy(), successors, PRODUCT, INVERSE)


def count_fatal_in_stripe(code: Code, size: int) -> int:
    """How many sets of `size` units, two or more, lose data. Far quicker than judging each."""
    columns = np.ascontiguousarray(code.equations.T)
    keys = np.random.default_rng(0).integers(1 << 63, size=(code.check_units, 256))
    return math.comb(code.width, size) - _count_safe(columns, size, keys, PRODUCT, INVERSE)


@compiled_bare
def are_dependent(
    columns: Bytes,
    checks: int,
    lost: Ints,
    count: int,
    basis: Bytes,
    leads: Ints,
    product: Bytes,
    inverse: Bytes,
) -> bool:
    """Judge the first `count` of `lost` by the first `checks` equations. `basis` and `leads` are scratch."""
    if count > checks:
        return True
    for at in range(count):
        for check in range(checks):
            basis[at, check] = columns[lost[at], check]
        for earlier in range(at):
            factor = product[basis[at, leads[earlier]], inverse[basis[earlier, leads[earlier]]]]
            for check in range(checks if factor else 0):
                basis[at, check] ^= product[factor, basis[earlier, check]]
        leads[at] = 0
        while leads[at] < checks and not basis[at, leads[at]]:
            leads[at] += 1
        if leads[at] == checks:
            return True
    return False


@compiled
def _count_safe(columns: Bytes, size: int, keys: Ints, product: Bytes, inverse: Bytes) -> int:
    """Walk through all independent sets of size - 2, eliminating each from the columns after it.

    Two of those columns complete the set if neither is zero and they are not multiples of each other,
    which shows in a 63-bit hash of each, scaled to start with 1.
    """
    width, checks = columns.shape
    reduced = np.empty((size - 1, width, checks), np.uint8)
    reduced[0] = columns
    chosen = np.full(size, -1, np.int64)
    hashes = np.empty(width, np.int64)
    safe = depth = 0
    while depth >= 0:
        if depth == size - 2:
            count = 0
            for column in range(chosen[depth] + 1, width):
                scale = hashed = 0
                for check in range(checks):
                    value = reduced[depth, column, check]
                    if value:
                        if not scale:
                            scale = inverse[value]
                        hashed ^= keys[check, product[scale, value]]
                if scale:
                    for earlier in range(count):
                        safe += hashes[earlier] != hashed
                    hashes[count] = hashed
                    count += 1
            depth -= 1
            continue
        chosen[depth] += 1
        pivot, lead = chosen[depth], 0
        if pivot > width - size + depth:
            depth -= 1
            continue
        while lead < checks and not reduced[depth, pivot, lead]:
            lead += 1
        if lead == checks:
            continue
        for column in range(pivot + 1, width):
            for check in range(checks):
                reduced[depth + 1, column, check] = reduced[depth, column, check]
            factor = product[reduced[depth, column, lead], inverse[reduced[depth, pivot, lead]]]
            for check in range(checks if factor else 0):
                reduced[depth + 1, column, check] ^= product[factor, reduced[depth, pivot, check]]
        depth += 1
        chosen[depth] = pivot
    return safe


@compiled
def _count(
    columns: Bytes,
    tolerance: int,
    stripes: Ints,
    first: Ints,
    successors: int,
    product: Bytes,
    inverse: Bytes,
) -> int:
    size, members, checks = first.shape[1], stripes.shape[1], columns.shape[1]
    lost = np.empty(size, np.int64)
    leads = np.empty(size, np.int64)
    basis = np.empty((size, checks), np.uint8)
    fatal = 0
    for row in range(len(first)):
        pattern = first[row]
        for _ in range(successors + 1):
            dependent = False
            for stripe in range(len(stripes)):
                count = 0
                for at in range(size):
                    lost[count] = stripes[stripe, pattern[at]]
                    count += int(lost[count] >= 0)
                if count > tolerance:
                    dependent = are_dependent(columns, checks, lost, count, basis, leads, product, inverse)
                if dependent:
                    fatal += 1
                    break

            moving = size - 1
            while moving > 0 and pattern[moving] == members - size + moving:
                moving -= 1
            pattern[moving] += 1
            for at in range(moving + 1, size):
                pattern[at] = pattern[at - 1] + 1
    return fatal
