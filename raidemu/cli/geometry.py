"""The options that make a geometry."""

from typing import TYPE_CHECKING, Annotated

import typer

from raidemu.cli.common import parsed
from raidemu.units import parse_size

if TYPE_CHECKING:
    from raidemu.layout.geometry import Geometry

LAYOUT_OPTION = typer.Option(
    "--layout",
    metavar="NAME[:SHAPE]",
    help="raid0:4, raid1:2, raid10:4, raid3:4+1, raid4:4+1, raid5:4+1, raid6:8+2, rs:8+3, 2d:3x3, "
    "2d-superparity:3x3, 2d-mirrored:3x3, 2d-raid6:3x3, complete:4, complete-raid6:4 or hamming:3.",
)
LayoutName = Annotated[str, LAYOUT_OPTION]
Members = Annotated[
    int | None,
    typer.Option(
        metavar="N", help="Instead of a shape; or the pool to decluster over, distributed spares included."
    ),
]
PlacementName = Annotated[
    str | None,
    typer.Option(
        metavar="P",
        help="left-symmetric (default), left-asymmetric, right-symmetric, right-asymmetric or dedicated; "
        "for raid5 also flat or parity-striped; for raid10 near (default), far or offset.",
    ),
]
StripeUnit = Annotated[str, typer.Option(metavar="SIZE", help="From 512 to 16MiB.")]
Groups = Annotated[int | None, typer.Option(metavar="G", help="Stripe the volume over this many groups.")]
Disklets = Annotated[
    int, typer.Option(metavar="K", help="Cut each member into this many declustered disklets.")
]
Spares = Annotated[int, typer.Option(metavar="N", help="Idle members that take over by themselves.")]
DistributedSpares = Annotated[
    int, typer.Option(metavar="N", help="Members' worth of spare space, spread over the pool.")
]
StringsKind = Annotated[
    str | None,
    typer.Option(metavar="KIND", help="Put members on strings, orthogonal or parallel to the groups."),
]


def geometry_from(
    layout: str,
    members: int | None,
    placement: str | None,
    stripe_unit: str,
    groups: int | None,
    disklets: int,
    spares: int,
    distributed_spares: int,
    strings: str | None,
    devices: int = 0,
) -> "Geometry":
    from raidemu.layout.geometry import parse_geometry

    return parse_geometry(
        layout,
        members=members,
        placement=placement,
        stripe_unit_bytes=parsed("--stripe-unit", parse_size, stripe_unit) or 0,
        groups=groups,
        disklets=disklets,
        spares=spares,
        distributed_spares=distributed_spares,
        strings=strings,
        devices=devices,
    )
