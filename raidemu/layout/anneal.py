"""Simulated annealing of a declustering table, so that a rebuild's load spreads evenly."""

import math

import numpy as np

from raidemu.coding.field import Ints
from raidemu.jit import compiled

_SWAPS_PER_DISKLET = 8000
_MOST_STEPS = 100_000_000
_HOT, _COLD = 0.9, 0.12


def anneal(layers: list[list[int]], columns: int, spare: int, domains: list[int]) -> list[list[int]]:
    """Swap slots within layers. No group gets two slots of one domain (a slot, or a string)."""
    table = np.array(layers, np.int64)
    working = table.shape[1] - spare
    holders = np.zeros(table.shape, np.int64)
    np.put_along_axis(holders, table[:, working:], 1, axis=1)
    entries = table[:, :working].flatten()
    swaps = min(_SWAPS_PER_DISKLET * len(entries), _MOST_STEPS // columns)
    _anneal(entries, working, columns, holders, np.array(domains, np.int64), swaps)
    table[:, :working] = entries.reshape(-1, working)
    return [[int(slot) for slot in layer] for layer in table]


@compiled
def _anneal(entries: Ints, working: int, columns: int, holders: Ints, domains: Ints, swaps: int) -> None:
    """The cost is the sum, over all pairs of slots, of C(groups that they share, 2).

    A slot with spare space is busy in every rebuild. A rebuild can read round one such slot in a
    group, so two of them count as having met already.
    """
    slots = len(domains)
    grouped = len(entries) // columns * columns
    holds = np.zeros(slots, np.int64)
    for layer in range(len(holders)):
        for slot in range(slots):
            holds[slot] |= holders[layer, slot]
    shared = np.zeros((slots, slots), np.int32)
    for one in range(slots):
        for other in range(slots):
            shared[one, other] = 3 * holds[one] * holds[other]
    for at in range(grouped):
        for peer in range(at - at % columns, at - at % columns + columns):
            shared[entries[at], entries[peer]] += 1

    # The generator is spelled out so that the same geometry gives the same table everywhere.
    seed = 1
    for swap in range(swaps):
        seed = seed * 48271 % 2147483647
        first = seed % len(entries)
        seed = seed * 48271 % 2147483647
        second = first - first % working + seed % working
        if first // columns == second // columns:
            continue
        change, allowed = 0, True
        for side in range(2):
            at, arriving = (first, entries[second]) if side else (second, entries[first])
            start = at - at % columns
            if at >= grouped:
                continue
            if holders[start // working, arriving] or holders[(start + columns - 1) // working, arriving]:
                allowed = False
            for peer in range(start, start + columns):
                if peer != at:
                    allowed = allowed and domains[entries[peer]] != domains[arriving]
                    change += shared[arriving, entries[peer]] - shared[entries[at], entries[peer]] + 1
        seed = seed * 48271 % 2147483647
        temperature = _HOT + (_COLD - _HOT) * swap / swaps
        if not allowed or (change > 0 and seed / 2147483647 > math.exp(-change / temperature)):
            continue
        for side in range(2):
            at, arriving = (first, entries[second]) if side else (second, entries[first])
            for peer in range(at - at % columns, min(at - at % columns + columns, grouped)):
                if peer != at:
                    shared[entries[at], entries[peer]] -= 1
                    shared[entries[peer], entries[at]] -= 1
                    shared[arriving, entries[peer]] += 1
                    shared[entries[peer], arriving] += 1
        entries[first], entries[second] = entries[second], entries[first]
