"""A batch: the reads, sums and writes that one request needs, all laid out in one buffer, the arena."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from raidemu.array.parts import Extent, Group
from raidemu.array.routes import Route
from raidemu.array.state import ArrayState
from raidemu.coding.field import Bytes
from raidemu.coding.kernels import combine
from raidemu.layout.layout import Piece

Segment = tuple[Group, int, int, tuple[int, ...], list[int]]
"""Addresses within one stripe, over which the same units are wanted and the same copies are usable.

It is the group, the start and the end; the requested positions; and where those lie in the arena.
"""
Planning = Callable[[ArrayState, Group, int, int, Hashable], tuple[Route, bool]]
"""From a span and what is wanted there to a route, and whether that holds for other spans too."""


def segments_of(state: ArrayState, pieces: Sequence[Piece]) -> list[Segment]:
    groups, size = state.groups, state.layout.group_addresses
    if len(pieces) == 1:
        _, position, start, end, at = pieces[0]
        group = groups[start // size]
        if not group.irregular and not group.unsynced:
            return [(group, start, end, (position,), [at])]
    stripes: dict[int, list[Piece]] = {}
    for piece in pieces:
        stripes.setdefault(piece[0], []).append(piece)
    segments = []
    for parts in stripes.values():
        _, positions, starts, ends, ats = zip(*parts, strict=True)
        group = groups[starts[0] // size]
        if len(edges := {*starts, *ends}) == 2:
            for start, end in group.cut(starts[0], ends[0]):
                segments.append((group, start, end, positions, [at + start - starts[0] for at in ats]))
            continue
        for low, high in pairwise(sorted(edges)):
            covering = [part for part in parts if part[2] <= low < part[3]]
            for start, end in group.cut(low, high) if covering else ():
                places = [at + start - first for _, _, first, _, at in covering]
                segments.append((group, start, end, tuple([part[1] for part in covering]), places))
    return segments


def spans_between(state: ArrayState, group: Group, start: int, end: int) -> Iterator[tuple[int, int]]:
    """The spans of segments, for work that goes through the addresses in order."""
    unit = state.layout.unit_bytes
    for low, high in group.cut(start, end):
        yield from pairwise([low, *range(low - low % unit + unit, high, unit), high])


def stripes_between(state: ArrayState, start: int, end: int) -> range:
    return range(start // state.layout.unit_bytes, (end - 1) // state.layout.unit_bytes + 1)


class Batch:
    """Planning fills it without any I/O. The first `request_bytes` of the arena are the request's."""

    __slots__ = ("_state", "_sums", "reads", "size", "writes")

    def __init__(self, state: ArrayState, request_bytes: int = 0) -> None:
        self._state = state
        self.size = request_bytes
        self._sums: list[tuple[Bytes, list[int], int]] = []
        self.reads: list[Extent] = []
        self.writes: list[Extent] = []

    def add(
        self, planning: Planning, group: Group, start: int, end: int, wanted: Hashable, at: Sequence[int] = ()
    ) -> Route:
        """Take a span along the route for `wanted`. `at` is where the route's requested buffers lie."""
        state = self._state
        placement, unit = state.layout.placement, state.layout.unit_bytes
        stripe, within = divmod(start - group.start, unit)
        trouble = group.trouble_at(start) if group.irregular or group.unsynced else None
        key = (planning, group, stripe // placement.run % placement.period, wanted, trouble)
        if (route := state.routes.get(key)) is None:
            route, is_general = planning(state, group, start, end, wanted)
            if is_general:
                state.routes.keep(key, route)

        length, first = end - start, self.size
        self.size += (route.buffers - len(at)) * length
        at = [*at, *range(first, self.size, length)]
        offset = start - group.start
        for accesses, extents in ((route.reads, self.reads), (route.writes, self.writes)):
            for copy, position, buffer in accesses:
                if not placement.keeps_rows:
                    offset = placement.place(stripe, position)[1] * unit + within
                extents.append((copy, start, copy.base_offset + offset, at[buffer], length))
        for matrix, buffers in route.sums:
            self._sums.append((matrix, [at[buffer] for buffer in buffers], length))
        return route

    def new_arena(self) -> Bytes:
        return np.empty(self.size, np.uint8)

    def compute(self, arena: Bytes) -> None:
        for matrix, offsets, length in self._sums:
            combine(matrix, arena, offsets, length)
