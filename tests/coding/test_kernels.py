import os
import sys

import numpy as np
import pytest

from raidemu.coding import kernels
from raidemu.coding.field import reference_combine
from tests.support import shell


def test_the_reference_gives_the_products_worked_by_hand():
    # x * x^7 = x^8 = 0x1d;  (x + 1)(x^2 + x + 1) = x^3 + 1;  x * 0x8e = 0x11c = 1.
    for a, b, product in [(2, 0x80, 0x1D), (3, 7, 9), (2, 0x8E, 1), (0, 5, 0), (1, 200, 200)]:
        assert reference_combine(np.array([[a]], np.uint8), np.array([[b]], np.uint8)) == product


@pytest.mark.parametrize("variant", kernels.variants())
def test_a_kernel_gives_every_product_of_the_field(variant):
    matrix = np.arange(256, dtype=np.uint8)[:, None]
    arena = np.resize(np.arange(256, dtype=np.uint8), 257 * 512)
    kernels.combine(matrix, arena, range(0, len(arena), 512), 512, variant)
    assert np.array_equal(arena[512:].reshape(256, 512), reference_combine(matrix, arena[None, :512]))


@pytest.mark.parametrize("variant", kernels.variants())
@pytest.mark.parametrize(
    ("targets", "sources", "length"), [(1, 4, 512), (2, 8, 65536), (5, 3, 1536), (3, 252, 512)]
)
@pytest.mark.parametrize(
    "coefficients", [[0, 1, 1, 2, 29], [0, 1, *range(2, 256, 9)]], ids=["sparse", "dense"]
)
def test_a_kernel_matches_the_reference_at_odd_addresses_and_touches_nothing_else(
    variant, targets, sources, length, coefficients
):
    random = np.random.default_rng(sources)
    matrix = random.choice(np.array(coefficients, np.uint8), (targets, sources))
    offsets = [3 + index * (length + 7) for index in random.permutation(sources + targets)]
    arena = random.integers(0, 256, (sources + targets) * (length + 7), np.uint8)
    expected = arena.copy()
    sums = reference_combine(matrix, np.stack([arena[at : at + length] for at in offsets[:sources]]))
    for at, row in zip(offsets[sources:], sums, strict=True):
        expected[at : at + length] = row
    kernels.combine(matrix, arena, offsets, length, variant)
    assert np.array_equal(arena, expected)


@pytest.mark.parametrize(
    ("offsets", "length"), [([0, 513], 512), ([-1, 512], 512), ([0, 512], 100), ([0], 512)]
)
def test_runs_that_do_not_fit_are_refused(offsets, length):
    with pytest.raises(ValueError, match="run"):
        kernels.combine(np.ones((1, 1), np.uint8), np.zeros(1024, np.uint8), offsets, length)


def test_a_cpu_without_vector_instructions_gets_the_portable_kernel():
    program = "from raidemu.coding import kernels; kernels.warm_up(); print(*kernels.variants())"
    assert (
        shell(sys.executable, "-c", program, env=os.environ | {"NUMBA_CPU_NAME": "generic"}) == "portable\n"
    )
