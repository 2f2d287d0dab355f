"""`raidemu create`."""

import functools
import shutil
from pathlib import Path
from typing import Annotated

import typer

from raidemu.cli import geometry as shared
from raidemu.cli.common import Array, RebuildAt, parsed
from raidemu.cli.output import complain, console, say
from raidemu.units import format_size, parse_size


def create(
    array: Array,
    layout: shared.LayoutName,
    member_size: Annotated[
        str | None, typer.Option(metavar="SIZE", help="The data area of each member. Metadata comes on top.")
    ] = None,
    device: Annotated[
        list[Path] | None,
        typer.Option(metavar="PATH ...", readable=False, help="Block devices or files to use, spares last."),
    ] = None,
    members: shared.Members = None,
    placement: shared.PlacementName = None,
    stripe_unit: shared.StripeUnit = "64KiB",
    groups: shared.Groups = None,
    disklets: shared.Disklets = 1,
    spares: shared.Spares = 0,
    distributed_spares: shared.DistributedSpares = 0,
    strings: shared.StringsKind = None,
    consistency: Annotated[
        str, typer.Option(metavar="MODE", help="How to get over a crash: bitmap, journal or none.")
    ] = "bitmap",
    sector_size: Annotated[
        str | None, typer.Option(metavar="SIZE", help="512 or 4096. [default: the members' largest]")
    ] = None,
    rebuild_at: RebuildAt = None,
    reorganise: Annotated[
        bool,
        typer.Option("--reorganise", help="Let two mirrored pairs turn into RAID 5 when no spare is left."),
    ] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Destroy what the devices or the directory hold.")
    ] = False,
) -> None:
    """Make an array of sparse files, or of block devices.

    Example: raidemu create lab --layout raid5:4+1 --spares 1 --member-size 1GiB
    """
    import trio
    from rich.progress import Progress

    from raidemu.array.provision import create_array
    from raidemu.array.record import Consistency, Policy, layout_of

    geometry = shared.geometry_from(
        layout,
        members,
        placement,
        stripe_unit,
        groups,
        disklets,
        spares,
        distributed_spares,
        strings,
        len(device or ()),
    )
    errors = console(stderr=True)
    with Progress(console=errors, transient=True, disable=not (device and errors.is_terminal)) as bar:
        task = bar.add_task("initial sync", total=None)
        spec = trio.run(
            functools.partial(
                create_array,
                array,
                geometry,
                member_bytes=parsed("--member-size", parse_size, member_size),
                devices=device or (),
                consistency=Consistency.named(consistency),
                sector_bytes=parsed("--sector-size", parse_size, sector_size),
                policy=Policy(rebuild_at or 1, reorganise),
                force=force,
                progress=lambda done, total: bar.update(task, advance=done, total=total),
            )
        )
    say(
        f"Created {array}: {geometry.spelled}, {geometry.members} members of "
        f"{format_size(spec.member_bytes)}, a volume of {format_size(layout_of(spec).size_bytes)}."
    )
    needed, free = spec.member_bytes * geometry.members, shutil.disk_usage(array).free
    if not device and needed > free:
        complain(
            f"note: the sparse members can grow to {format_size(needed)}, "
            f"and the host has {format_size(free)} free"
        )
