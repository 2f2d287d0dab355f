"""The state of a simulated array, as flat arrays for compiled code.

A *bay* is a place for a disk: the layout's slots, then the spares. A *column* is one disklet of a group.
It belongs in its `home` bay and lives in its `host` bay, or nowhere while it waits for a disk.

Everything that will happen has a clock in `due`: each bay's next failure, each column's recovery, each
string's failure or repair, and the three at the end. All that changes lies in one buffer, `raw`, so a
history is forked by copying that.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from raidemu.coding.field import INVERSE, PRODUCT
from raidemu.layout.balance import spare_seats
from raidemu.layout.fatal import distinct_stripes
from raidemu.layout.layout import Layout, planner_for
from raidemu.layout.properties import rebuild_speedup
from raidemu.reliability.question import Question
from raidemu.reliability.structure import layout_of

Records = Any
"""An array of records, whose fields compiled code reads as attributes."""

NOWHERE = -1
DELIVERY, VISIT, WAVE = range(3)


def _record(**fields: str) -> np.dtype[Any]:
    return np.dtype([(name, kind) for kind, names in fields.items() for name in names.split()], align=True)


_RULES = _record(
    f8="shape rebuild delay slowdown delivery string_mttf string_repair errors "
    "design_life wave_span young_hours",
    i8="bays slots columns width strings idle_limit rebuild_at exponential mds "
    "tolerance checks young_tolerance young_checks plain_width",
)
_STATUS = _record(
    f8="now young_until joint_due",
    i8="serial vacant away touched down backlog waves work",
)
_BAY = _record(f8="born draw", i8="drawn_at string serves stand_in", b1="alive listed")
_COLUMN = _record(i8="home layer host host_layer seat", b1="down listed")
_GROUP = _record(f8="exposed", i8="since touched_at down", b1="young")


class World(NamedTuple):
    rules: Records
    hazard: Records
    """The ages, heights and slopes of the lifetime."""
    rebuilds: Records
    """Times to draw from, unless they are exponential."""
    space: Records
    """The bay and layer of each spare disklet."""
    stripes: Records
    """For each way in which a stripe lies on a group, the position in each column."""
    equations: Records
    product: Records
    inverse: Records

    raw: Records
    status: Records
    bays: Records
    columns: Records
    groups: Records
    held: Records
    """The column in each bay and layer."""
    string_down: Records
    due: Records
    earliest: Records
    """A tournament tree over `due`. Its root is at 1."""
    vacant: Records
    away: Records
    touched: Records
    """Empty bays, columns not at home, and groups hit by this event. `status` has their lengths."""

    basis: Records
    leads: Records
    lost: Records


def build_world(question: Question) -> World:
    """Its disks are not yet installed."""
    geometry = question.young_geometry or question.geometry
    layout, lifetime = layout_of(geometry), question.lifetime
    code, plain = layout.code, planner_for(question.geometry).code
    stripes = distinct_stripes(layout, [range(geometry.columns)], geometry.columns)
    strings = [
        geometry.string_of(bay) if question.has_strings else NOWHERE for bay in range(geometry.members)
    ]
    string_count = max(string or 0 for string in strings) + 1
    column_count = geometry.groups * geometry.columns
    # With disks always at hand, spare space is free again at once, and so makes no difference.
    space = layout.spare_disklets if question.is_repaired and question.delivery_hours else []
    disklet_bits = 8 * (question.capacity_bytes or 0) / geometry.disklets
    rules = {
        "shape": lifetime.shape,
        "rebuild": question.rebuild_hours,
        "delay": question.delay_hours,
        "slowdown": rebuild_speedup(layout) if space else 1,
        "delivery": question.delivery_hours if question.is_repaired else math.inf,
        "string_mttf": question.string_mttf_hours,
        "string_repair": question.string_repair_hours,
        # The errors expected in what one position of one kind of stripe takes up.
        "errors": question.unreadable_per_bit * disklet_bits * geometry.columns / code.width / len(stripes),
        "design_life": question.design_life_hours,
        "wave_span": question.replacement_hours,
        "young_hours": question.young_hours,
        "bays": geometry.members,
        "slots": geometry.slots,
        "columns": column_count,
        "width": geometry.columns,
        "strings": string_count,
        "idle_limit": geometry.spares + geometry.distributed_spares - question.reorder_at,
        "rebuild_at": question.rebuild_at if question.is_repaired else 1 << 60,
        "exponential": question.distribution == "exponential",
        "mds": code.is_mds,
        "tolerance": plain.tolerance,
        "checks": plain.check_units,
        "young_tolerance": code.tolerance,
        "young_checks": code.check_units,
        "plain_width": question.geometry.columns,
    }
    drawn = question.measured if question.distribution == "trials" else None
    clocks = 1 << (geometry.members + column_count + string_count + WAVE).bit_length()
    world = World(
        rules=np.array([tuple(rules[name] for name in _RULES.names or ())], _RULES),
        hazard=np.array([lifetime.ages, lifetime.heights, lifetime.slopes]),
        rebuilds=np.array(drawn.rebuild_hours if drawn else [question.rebuild_hours], np.float64),
        space=np.array(space, np.int64).reshape(-1, 2),
        stripes=stripes,
        equations=np.ascontiguousarray(code.equations.T),
        product=PRODUCT,
        inverse=INVERSE,
        **_in_one_buffer(
            status=np.zeros(1, _STATUS),
            bays=np.zeros(geometry.members, _BAY),
            columns=np.zeros(column_count, _COLUMN),
            groups=np.zeros(geometry.groups, _GROUP),
            held=np.full((geometry.members, geometry.disklets), NOWHERE, np.int64),
            string_down=np.zeros(string_count, np.bool_),
            due=np.full(clocks, math.inf),
            earliest=np.arange(-clocks, clocks, dtype=np.int64),
            vacant=np.zeros(geometry.members, np.int64),
            away=np.zeros(column_count, np.int64),
            touched=np.zeros(geometry.groups, np.int64),
        ),
        basis=np.zeros((code.width + 1, code.check_units), np.uint8),
        leads=np.zeros(code.width + 1, np.int64),
        lost=np.zeros(code.width + 1, np.int64),
    )
    world.bays["string"], world.bays["alive"] = strings, True
    world.bays["serves"] = world.bays["stand_in"] = NOWHERE
    world.groups["young"] = question.young_geometry is not None
    _settle_columns(world, layout)
    return world


def _settle_columns(world: World, layout: Layout) -> None:
    columns = world.columns
    bays, layers = np.array(layout.homes).reshape(-1, 2).T
    columns["home"] = columns["host"] = bays
    columns["layer"] = columns["host_layer"] = layers
    world.held[bays, layers] = np.arange(len(columns))
    for slot in range(layout.geometry.slots if len(world.space) else 0):
        for (group, column), seat in spare_seats(layout, slot).items():
            columns["seat"][group * layout.geometry.columns + column] = seat or 0


_CHANGING = World._fields[World._fields.index("status") : World._fields.index("basis")]


def copy_of(world: World) -> World:
    scratch = {name: getattr(world, name).copy() for name in ("basis", "leads", "lost")}
    return world._replace(**_in_one_buffer(**{name: getattr(world, name) for name in _CHANGING}), **scratch)


def _in_one_buffer(**arrays: Records) -> dict[str, Records]:
    words = [-(-array.nbytes // 8) for array in arrays.values()]
    raw = np.zeros(sum(words), np.int64)
    views = {"raw": raw}
    for (name, array), start in zip(arrays.items(), np.cumsum([0, *words]), strict=False):
        views[name] = np.ndarray(array.shape, array.dtype, raw, 8 * int(start))
        views[name][...] = array
    return views
