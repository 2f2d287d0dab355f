"""A layout as reliability sees it: which members share stripes."""

import functools

import msgspec

from raidemu.layout.geometry import Geometry, parse_geometry
from raidemu.layout.layout import Layout, planner_for
from raidemu.layout.properties import miniature


@functools.lru_cache(maxsize=8)
def layout_of(geometry: Geometry) -> Layout:
    return miniature(geometry)


def independent_parts(geometry: Geometry) -> tuple[Geometry, int]:
    """The smallest array of which this one is so many separate copies. Spares are left out."""
    code = planner_for(geometry).code
    if geometry.disklets > 1:
        return msgspec.structs.replace(geometry, spares=0), 1
    group = msgspec.structs.replace(
        geometry, slots=geometry.columns, distributed_spares=0, spares=0, strings=None
    )
    stripes = {frozenset(held) for held in layout_of(group).placement.positions}
    if code.is_replication and len(stripes) > 1 and len(stripes) * code.width == geometry.columns:
        return parse_geometry(f"raid1:{code.width}"), geometry.groups * len(stripes)
    return group, geometry.groups
