import itertools
import math

import numpy as np
import pytest

from raidemu.coding import codes
from raidemu.coding.codes import mask_of
from raidemu.coding.dependence import count_fatal, count_fatal_in_stripe
from raidemu.coding.field import reference_combine
from raidemu.coding.planner import Planner

CODES = {
    "plain": codes.plain(3),
    "mirror": codes.mirror(3),
    "parity": codes.parity(4),
    "p+q": codes.p_and_q(5),
    "rs": codes.reed_solomon(4, 4),
    "2d": codes.grid(2, 3),
    "2d-superparity": codes.grid_with_superparity(2, 2),
    "2d-mirrored": codes.grid_with_mirrored_rows(2, 2),
    "2d-raid6": codes.grid_with_q(2, 2),
    "complete": codes.complete(4),
    "complete-raid6": codes.complete(3, with_q=True),
    "hamming": codes.hamming(3),
}
every_code = pytest.mark.parametrize("code", CODES.values(), ids=CODES)


def encode(code, data):
    return np.vstack([data, reference_combine(code.table, data)])


def random_stripe(code, seed=0):
    return encode(code, np.random.default_rng(seed).integers(0, 256, (code.data_units, 24), np.uint8))


def losses(code, most):
    return (lost for count in range(most + 1) for lost in itertools.combinations(range(code.width), count))


def binary_rank(vectors):
    basis = []
    for vector in vectors:
        for other in basis:
            vector = min(vector, vector ^ other)
        basis += [vector] * bool(vector)
    return len(basis)


def spans(code, positions, target):
    """Whether some units determine another, by plain linear algebra over bits and the reference product."""
    units = encode(code, np.kron(np.eye(code.data_units, dtype=np.uint8), 1 << np.arange(8, dtype=np.uint8)))

    def bits(position):
        return [mask_of(np.flatnonzero(units[position] >> bit & 1)) for bit in range(8)]

    known = [row for position in positions for row in bits(position)]
    return binary_rank(known + bits(target)) == binary_rank(known)


@every_code
def test_exactly_the_determined_units_are_recovered(code):
    planner, stripe = Planner(code), random_stripe(code)
    for lost in list(losses(code, code.check_units + 1))[::3]:
        readable = code.full_mask & ~mask_of(lost)
        left = [position for position in range(code.width) if position not in lost]
        for position in lost:
            recipe = planner.recover(1 << position, readable)
            assert (recipe is not None) == spans(code, left, position)
            if recipe:
                assert not set(recipe.reads) & set(lost)
                assert np.array_equal(
                    reference_combine(recipe.matrix, stripe[list(recipe.reads)])[0], stripe[position]
                )


@every_code
def test_the_stated_tolerance_is_the_counted_one(code):
    planner = Planner(code)
    fatal = [
        lost
        for lost in losses(code, code.tolerance + 1)
        if planner.lost_data(code.full_mask & ~mask_of(lost))
    ]
    assert {len(lost) for lost in fatal} == {code.tolerance + 1}


@every_code
def test_the_compiled_test_for_lost_data_agrees_with_the_planner(code):
    planner, stripes = Planner(code), np.arange(code.width)[None, :]
    for lost in list(losses(code, code.check_units + 1))[1:]:
        expected = bool(planner.lost_data(code.full_mask & ~mask_of(lost)))
        assert count_fatal(code, stripes, np.array([lost]), 0) == expected


@every_code
def test_no_shorter_list_of_reads_recovers_a_unit(code):
    planner = Planner(code)
    for lost in losses(code, code.tolerance):
        left = [position for position in range(code.width) if position not in lost]
        for position in lost:
            reads = len(planner.recover(1 << position, mask_of(left)).reads)
            for fewer in itertools.combinations(left, reads - 1):
                assert planner.lost(mask_of(fewer)) >> position & 1, (lost, position, fewer)


@every_code
def test_an_update_gives_the_checks_of_the_new_data(code):
    planner, old, other = Planner(code), random_stripe(code), random_stripe(code, 1)
    for lost, written in itertools.product(
        list(losses(code, code.tolerance))[::5], range(1, code.data_mask + 1, 2)
    ):
        readable = code.full_mask & ~mask_of(lost)
        recipe = planner.update(written, planner.checks_over(written) & readable, readable)
        data = old[: code.data_units].copy()
        data[list(recipe.written)] = other[list(recipe.written)]
        new = encode(code, data)
        changed = [
            at for at in range(code.data_units, code.width) if (new[at] != old[at]).any() and at not in lost
        ]
        assert list(recipe.targets) == changed
        assert not set(recipe.reads) & set(lost)
        sources = np.vstack([new[list(recipe.written)], old[list(recipe.reads)]])
        assert np.array_equal(reference_combine(recipe.matrix, sources), new[changed])


@pytest.mark.parametrize("code", [codes.parity(7), codes.p_and_q(9), codes.reed_solomon(10, 4)])
def test_a_write_takes_the_cheaper_of_modify_and_reconstruct(code):
    planner = Planner(code)
    for count in range(1, code.data_units + 1):
        recipe = planner.update((1 << count) - 1, code.full_mask & ~code.data_mask, code.full_mask)
        assert len(recipe.reads) == min(count + code.check_units, code.data_units - count)


def test_a_pattern_that_peeling_cannot_start_on_is_recovered():
    # Every check of this Hamming code covers at least two of the three lost units.
    code, lost = codes.hamming(3), [0, 1, 3]
    assert all(np.count_nonzero(row[lost]) >= 2 for row in code.equations)
    recipe, stripe = (
        Planner(code).recover(mask_of(lost), code.full_mask & ~mask_of(lost)),
        random_stripe(code),
    )
    assert np.array_equal(reference_combine(recipe.matrix, stripe[list(recipe.reads)]), stripe[lost])


@pytest.mark.parametrize(
    ("data_units", "checks"), [(1, 254), (254, 1), (253, 2), (128, 127), (200, 55), (21, 5)]
)
def test_reed_solomon_recovers_from_any_data_units_many(data_units, checks):
    code, random = codes.reed_solomon(data_units, checks), np.random.default_rng(checks)
    planner, stripe = Planner(code), random_stripe(code)
    for _ in range(3):
        lost = sorted(random.choice(code.width, checks, replace=False))
        recipe = planner.recover(mask_of(lost), code.full_mask & ~mask_of(lost))
        assert np.array_equal(reference_combine(recipe.matrix, stripe[list(recipe.reads)]), stripe[lost])


@pytest.mark.parametrize(("data_units", "checks"), [(21, 4), (22, 5), (252, 3), (10, 10)])
def test_reed_solomon_has_no_singular_pattern_where_a_vandermonde_table_would(data_units, checks):
    code = codes.reed_solomon(data_units, checks)
    # With no stated tolerance, every pattern goes through the elimination.
    unproven = codes.Code(code.table, code.check_names, 0)
    first, patterns = np.arange(checks)[None, :], math.comb(code.width, checks)
    assert count_fatal(unproven, np.arange(code.width)[None, :], first, patterns - 1) == 0


@pytest.mark.parametrize("code", [codes.grid_with_q(2, 3), codes.hamming(4), codes.complete(4, with_q=True)])
def test_the_quick_count_of_fatal_sets_agrees_with_judging_each(code):
    for size in range(2, 8):
        first, patterns = np.arange(size)[None, :], math.comb(code.width, size)
        assert count_fatal_in_stripe(code, size) == count_fatal(
            code, np.arange(code.width)[None, :], first, patterns - 1
        )
