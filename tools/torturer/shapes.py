"""A small shape of every layout and placement."""

from raidemu.layout.geometry import Geometry, parse_geometry

SHAPES: list[tuple[str, dict[str, int | str]]] = [
    ("raid0:3", {}),
    ("raid1:2", {}),
    ("raid1:3", {}),
    ("raid1:2", {"groups": 2}),
    ("raid10:4", {}),
    ("raid10:5", {}),
    ("raid10:4", {"placement": "far"}),
    ("raid10:3", {"placement": "offset"}),
    ("raid3:3+1", {}),
    ("raid4:3+1", {}),
    ("raid5:3+1", {}),
    ("raid5:2+1", {"placement": "left-asymmetric"}),
    ("raid5:3+1", {"placement": "right-symmetric"}),
    ("raid5:3+1", {"placement": "flat"}),
    ("raid5:3+1", {"placement": "parity-striped"}),
    ("raid5:2+1", {"groups": 2, "strings": "orthogonal"}),
    ("raid5:2+1", {"members": 5, "disklets": 3}),
    ("raid5:2+1", {"members": 6, "disklets": 3, "distributed_spares": 1}),
    ("raid6:3+2", {}),
    ("raid6:2+2", {"placement": "right-asymmetric"}),
    ("raid6:2+2", {"placement": "dedicated", "distributed_spares": 1}),
    ("raid6:2+2", {"groups": 2, "disklets": 2, "distributed_spares": 2}),
    ("rs:3+3", {}),
    ("2d:2x2", {}),
    ("2d-superparity:2x2", {}),
    ("2d-mirrored:2x2", {}),
    ("2d-raid6:2x2", {}),
    ("complete:3", {}),
    ("complete-raid6:3", {}),
    ("hamming:3", {}),
]


def geometry_of(shape: tuple[str, dict[str, int | str]], **further: int) -> Geometry:
    return parse_geometry(shape[0], **shape[1], **further)


REORGANISE, DEFER = "reorganise", "defer"
CHANGES: list[tuple[tuple[str, dict[str, int | str]], tuple[str, ...] | str]] = [
    (("2d:2x2", {}), ("2d", "2d-mirrored")),
    (("2d:2x2", {}), ("2d", "2d-superparity", "2d-raid6")),
    (("2d-mirrored:2x2", {}), ("2d", "2d-mirrored")),
    (("complete:3", {}), ("complete", "complete-raid6")),
    (("raid1:2", {}), ("raid1:2", "raid1:3", "raid1:4")),
    (("raid5:3+1", {}), ("raid5", "raid6")),
    (("raid5:2+1", {"placement": "parity-striped"}), ("raid5", "raid6")),
    (("raid5:2+1", {"members": 6, "disklets": 3, "distributed_spares": 1}), ("raid5", "raid6")),
    (("raid6:2+2", {"groups": 2}), ("raid6", "2d-raid6")),
    (("raid5:2+1", {"groups": 2, "placement": "left-asymmetric"}), ("raid5", "raid6", "2d", "2d-raid6")),
    (("raid10:4", {}), REORGANISE),
    (("raid1:2", {"groups": 2}), REORGANISE),
    (("raid10:4", {}), REORGANISE),
    (("raid6:2+2", {}), DEFER),
    (("rs:2+3", {"distributed_spares": 1}), DEFER),
]
"""Shapes that change while they run: the layouts to harden between, or a policy."""
