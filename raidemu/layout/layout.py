"""A layout: a code times a placement, repeated over groups of disklets and given a size.

Stripes are numbered through the whole array, group after group. An *address* is
`stripe * stripe_unit + byte within the unit`. It names that byte of every unit of the stripe, which is
the set of bytes that the code ties together. The engine keeps all its ranges in addresses.
"""

import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from raidemu.coding.codes import positions_in
from raidemu.coding.field import Bytes
from raidemu.coding.planner import Planner
from raidemu.errors import InputError
from raidemu.layout.decluster import Table, build_table
from raidemu.layout.geometry import Geometry
from raidemu.layout.placements import PLACEMENTS
from raidemu.ranges import Range
from raidemu.units import format_size


class Disklet(NamedTuple):
    slot: int
    layer: int


Piece = tuple[int, int, int, int, int]
"""The part of a request that lies in one unit: the stripe, the position, the addresses of its start and end,
and its place in the request's buffer, in stored order. Plain tuples are far quicker than named ones."""


@functools.lru_cache(maxsize=32)
def planner_for(geometry: Geometry) -> Planner:
    return Planner(geometry.family.code(*geometry.shape))


class Layout:
    def __init__(self, geometry: Geometry, member_bytes: int, table: Table | None = None) -> None:
        self.geometry = geometry
        """As created. The rest is of the present form; see `forms`."""
        self.spelled = geometry.spelled
        self.planner = planner_for(geometry)
        self.code = code = self.planner.code
        self.unit_bytes = unit = geometry.stripe_unit_bytes
        self.group_count = geometry.groups
        self._abreast = geometry.groups_abreast
        self.interleave = code.data_units if geometry.family.byte_interleaved else 1
        """Consecutive bytes of the volume go round this many units."""

        def placed(rows: int) -> int:
            return kind(code.data_units, code.width, geometry.columns, rows).stripes

        kind, rows = PLACEMENTS[geometry.placement], max(member_bytes, 0) // unit // geometry.disklets
        if not placed(rows):
            needed = next(rows for rows in range(1, code.width + 1) if placed(rows)) * geometry.disklets
            raise InputError(
                f"members of {format_size(member_bytes)} hold no stripe; raise --member-size to "
                f"{format_size(needed * unit)}, or lower --stripe-unit"
            )
        self.placement = kind(code.data_units, code.width, geometry.columns, rows)
        self.disklet_bytes = rows * unit
        self.group_stripes = self.placement.stripes
        self.group_addresses = self.group_stripes * unit
        self.addresses = self.group_addresses * self.group_count
        self.size_bytes = self.addresses * code.data_units

        self.table = table or build_table(geometry)
        working, columns = geometry.slots - geometry.distributed_spares, geometry.columns
        layers = [[Disklet(slot, depth) for slot in layer] for depth, layer in enumerate(self.table)]
        entries = [disklet for layer in layers for disklet in layer[:working]]
        self.homes = [entries[group * columns : (group + 1) * columns] for group in range(self.group_count)]
        """For each group and column, the disklet where it belongs."""
        self.spare_disklets = [disklet for layer in layers for disklet in layer[working:]]
        if geometry.distributed_spares:
            self.spare_disklets += entries[self.group_count * columns :]
        self.slot_keys: list[Hashable] = list(range(geometry.slots))
        self.column_keys: list[list[Hashable]] = [list(homes) for homes in self.homes]
        self.fading: int | None = None
        """A column that is giving its space to another."""

    def locate(self, unit: int) -> tuple[int, int]:
        """(stripe, position) of a data unit of the volume.

        The volume goes round a band of groups that lie side by side, a stripe's worth at a time, and
        then on to the next band. So a sequential pass stays in one layer of disklets.
        """
        if self.group_count == 1:
            return self.placement.locate(unit)
        turn, index = divmod(unit, self.code.data_units)
        band, turn = divmod(turn, self._abreast * self.group_stripes)
        first = band * self._abreast
        turn, group = divmod(turn, min(self._abreast, self.group_count - first))
        stripe, position = self.placement.locate(turn * self.code.data_units + index)
        return (first + group) * self.group_stripes + stripe, position

    def unit_at(self, stripe: int, position: int) -> int:
        """The inverse of `locate`."""
        group, stripe = divmod(stripe, self.group_stripes)
        turn, index = divmod(self.placement.unit_at(stripe, position), self.code.data_units)
        first = group - group % self._abreast
        turn = (
            first * self.group_stripes + turn * min(self._abreast, self.group_count - first) + group - first
        )
        return turn * self.code.data_units + index

    def split(self, offset: int, end: int) -> list[Piece]:
        """Cut a range of the volume, aligned to `interleave`, at the borders of units."""
        unit_bytes, interleave = self.unit_bytes, self.interleave
        pieces = []
        if interleave == 1:
            unit, low = divmod(offset, unit_bytes)
            at, length = 0, end - offset
            while at < length:
                stripe, position = self.locate(unit)
                size, start = min(unit_bytes - low, length - at), stripe * unit_bytes + low
                pieces.append((stripe, position, start, start + size, at))
                unit, low, at = unit + 1, 0, at + size
            return pieces
        first, last = offset // interleave, end // interleave
        for unit in range(first // unit_bytes, (last - 1) // unit_bytes + 1):
            base = unit * unit_bytes
            low, high = max(first, base), min(last, base + unit_bytes)
            for lane in range(interleave):
                stripe, position = self.locate(unit * interleave + lane)
                shift = stripe * unit_bytes - base
                at = lane * (last - first) + low - first
                pieces.append((stripe, position, low + shift, high + shift, at))
        return pieces

    def to_stored_order(self, data: memoryview) -> memoryview:
        return data if self.interleave == 1 else np.asarray(data).reshape(-1, self.interleave).T.ravel().data

    def to_volume_order(self, data: Bytes) -> Bytes:
        return data if self.interleave == 1 else data.reshape(self.interleave, -1).T.ravel()

    def volume_range(self, position: int, start: int, end: int) -> Range:
        """The part of the volume that needs these addresses, within one stripe, of a data unit."""
        stripe, within = divmod(start, self.unit_bytes)
        unit = self.unit_at(stripe, position if self.interleave == 1 else 0)
        offset = unit * self.unit_bytes + within * self.interleave
        return offset, offset + (end - start) * self.interleave

    def place(self, position: int, address: int) -> tuple[int, int]:
        """(column, offset within the column's disklet) of an address of a unit."""
        stripe, within = divmod(address % self.group_addresses, self.unit_bytes)
        column, row = self.placement.place(stripe, position)
        return column, row * self.unit_bytes + within

    def phase(self, address: int) -> int:
        return self.placement.phase(address % self.group_addresses // self.unit_bytes)

    def positions(self, phase: int, columns: int) -> int:
        """The mask of positions that a mask of columns holds in stripes of a phase."""
        held = self.placement.positions[phase]
        return sum(1 << held[column] for column in positions_in(columns) if column in held)

    def phase_shares(self, start: int, end: int) -> dict[int, int]:
        """How many of these addresses, all in one group, fall to each phase."""
        run, period = self.placement.run * self.unit_bytes, self.placement.period
        base = start - start % self.group_addresses
        start, end = start - base, end - base

        def below(address: int, phase: int) -> int:
            cycles, rest = divmod(address, run * period)
            return cycles * run + min(max(rest - phase * run, 0), run)

        first = start // run
        turns = range(first, min((end - 1) // run + 1, first + period))
        return {turn % period: below(end, turn % period) - below(start, turn % period) for turn in turns}

    def column_bytes(self, column: int, start: int, end: int) -> int:
        """How many bytes a column stores for these addresses."""
        if self.placement.columns == self.code.width:
            return end - start
        shares = self.phase_shares(start, end)
        return sum(share for phase, share in shares.items() if column in self.placement.positions[phase])
