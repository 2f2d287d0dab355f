"""`raidemu reliability`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from raidemu.cli import geometry as shared
from raidemu.cli.common import AsJson
from raidemu.cli.output import complain, console, print_json, progress_line, say, tabulate


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def reliability(
    context: typer.Context,
    layout: Annotated[str | None, shared.LAYOUT_OPTION] = None,
    members: shared.Members = None,
    placement: shared.PlacementName = None,
    stripe_unit: Annotated[str, typer.Option(hidden=True)] = "64KiB",
    groups: shared.Groups = None,
    disklets: shared.Disklets = 1,
    distributed_spares: shared.DistributedSpares = 0,
    strings: shared.StringsKind = None,
    source: Annotated[
        Path | None,
        typer.Option(
            "--from",
            metavar="RESULT.json",
            readable=False,
            help="Take the geometry and the rebuild times from a drill.",
        ),
    ] = None,
    mttf: Annotated[str | None, _option("DURATION", "The mean life of a disk, such as 1000000h.")] = None,
    lifetime: Annotated[
        str | None, _option("MODEL", "exponential (default), weibull:SHAPE, idema, hmm3 or hmm4.")
    ] = None,
    years: Annotated[str | None, _option("N", "The mission time. [default: 5]")] = None,
    nines: Annotated[str | None, _option("N", "Give the life span for this many nines. [default: 3]")] = None,
    rebuild_time: Annotated[
        str | None, _option("DURATION", "The mean for one member, or none for no repair.")
    ] = None,
    rebuild_distribution: Annotated[
        str | None, _option("KIND", "exponential, fixed, or trials to draw from the drill's.")
    ] = None,
    delay: Annotated[
        str | None, _option("DURATION", "Before each rebuild. [default: 0s, or the drill's]")
    ] = None,
    rebuild_at: Annotated[
        str | None, _option("N", "Defer repair until this many members have failed.")
    ] = None,
    reorganise_time: Annotated[
        str | None, _option("DURATION", "Two mirrored pairs turn into RAID 5 in this time.")
    ] = None,
    spares: Annotated[str | None, _option("N", "Spares when fully stocked, or unlimited.")] = None,
    delivery: Annotated[
        str | None, _option("DURATION", "The wait for ordered disks, or never. [default: 0h]")
    ] = None,
    reorder_at: Annotated[
        str | None, _option("N", "Order when this many spares are left. [default: at once]")
    ] = None,
    string_mttf: Annotated[str | None, _option("DURATION", "The mean life of a string.")] = None,
    string_repair: Annotated[str | None, _option("DURATION", "The mean time to repair a string.")] = None,
    unreadable: Annotated[
        str | None, _option("RATE", "Unreadable sectors for each bit read, such as 1e-15.")
    ] = None,
    capacity: Annotated[str | None, _option("SIZE", "Of one disk, for --unreadable.")] = None,
    design_life: Annotated[str | None, _option("DURATION", "Replace all disks this often.")] = None,
    replacement: Annotated[str | None, _option("HOW", "batch (default), or gradual[:DURATION].")] = None,
    young_layout: Annotated[
        str | None, _option("LAYOUT", "A layout with further checks, for young disks.")
    ] = None,
    young_for: Annotated[str | None, _option("DURATION", "How long disks are young.")] = None,
    method: Annotated[
        str | None, _option("METHOD", "formula, markov or simulate. [default: one that fits]")
    ] = None,
    cut_off: Annotated[
        str | None, _option("K", "The papers' chain, in which any K failures are fatal.")
    ] = None,
    precision: Annotated[
        str | None, _option("SHARE", "Simulate until intervals are this narrow. [default: 5%]")
    ] = None,
    histories: Annotated[str | None, _option("N", "Simulate exactly this many missions.")] = None,
    seed: Annotated[str | None, _option("N", "For a simulation. [default: 1]")] = None,
    as_json: AsJson = False,
) -> None:
    """Compute MTTDL, nines and life span, from assumed or measured rebuild times.

    docs/reliability.md says which method answers which question.

    Example: raidemu reliability --layout raid6:8+2 --groups 10 --mttf 1000000h --rebuild-time 24h
    """
    import msgspec

    from raidemu.drill.asking import ask
    from raidemu.drill.report import load_result
    from raidemu.reliability import wording

    defaults = {"stripe_unit": "64KiB", "disklets": 1, "distributed_spares": 0, "as_json": as_json}
    given = {
        key: value for key, value in context.params.items() if value != defaults.get(key) and key != "source"
    }
    with progress_line() as progress:
        found = ask(given, load_result(source) if source else None, progress)
    if as_json:
        print_json(msgspec.to_builtins(found))
    else:
        inputs = found.inputs
        many = f"{inputs['groups']:,} groups of " * (inputs["groups"] > 1)
        declustered = f" in {inputs['disklets']} disklets" * (inputs["disklets"] > 1)
        say(f"{many}{inputs['layout']}, {inputs['members']:,} members{declustered}")
        console().print(f"\n{wording.heading(found)}", style="bold")
        tabulate(wording.rows(found), heading=False)
        console().print("\nAssumptions", style="bold")
        for line in found.assumptions:
            say(f"- {line}")
    for warning in found.warnings:
        complain(f"warning: {warning}")
