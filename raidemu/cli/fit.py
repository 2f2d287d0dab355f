"""`raidemu fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from raidemu.cli.common import AsJson
from raidemu.cli.output import complain, console, print_json, say, tabulate
from raidemu.errors import InputError

if TYPE_CHECKING:
    from raidemu.reliability.fit import Fit

_MOST_STEPS = 12


def fit(
    path: Annotated[
        Path,
        typer.Argument(
            metavar="FAILURES.csv",
            readable=False,
            help="A row for each disk: its age, and whether it failed.",
        ),
    ],
    age: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The age at failure, or when last seen.")
    ] = None,
    failed: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="1 or 0, yes or no, failed or running.")
    ] = None,
    count: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="How many disks a row stands for.")
    ] = None,
    entry: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The age from which a disk was watched.")
    ] = None,
    unit: Annotated[
        str | None, typer.Option("--unit", metavar="UNIT", help="Of the ages, if the heading has none.")
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(metavar="MARK", help="point or comma, if the file leaves it open.")
    ] = None,
    where: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=V1,V2", help="Use only these rows.")
    ] = None,
    confidence: Annotated[str, typer.Option(metavar="SHARE", help="Of the intervals.")] = "95%",
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", readable=False, help="Draw the curves, as .svg, .png or .pdf."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Fit exponential and Weibull lifetimes to disks that failed or still run.

    Example: raidemu fit examples/disk-lifetimes.csv --plot lifetimes.svg
    """
    import msgspec

    from raidemu.reliability.fit import fit as fit_sample
    from raidemu.reliability.flags import Flags
    from raidemu.reliability.records import Hints, read_sample

    share = Flags("", {"confidence": confidence}, {"confidence": None}).number("confidence", 0.5, 0.9999)
    if plot and plot.suffix.lower() not in (".svg", ".png", ".pdf"):
        raise InputError(f"--plot {plot} must end in .svg, .png or .pdf")
    sample, notes = read_sample(path, Hints(age, failed, count, entry, unit, decimal, where or ()))
    found = fit_sample(sample, share)
    if plot:
        from raidemu.drill.reliability_plots import draw_fit

        draw_fit(found, plot)
    if as_json:
        print_json({**msgspec.to_builtins(found), "notes": notes})
    else:
        say(
            f"{found.disks:,} disks ran for {found.disk_hours:,.0f} h, and {found.failures:,} failed. "
            f"{' '.join(notes)}"
        )
        _show(found)
    for warning in found.warnings:
        complain(f"warning: {warning}")


def _show(found: "Fit") -> None:
    def row(name: str, values: tuple[float | None, ...], form: str) -> list[str]:
        return [
            name,
            *(
                "-" if value is None else (form if value < 1e12 else "{:.3g} h").format(value)
                for value in values
            ),
        ]

    exponential, weibull, hours = found.exponential, found.weibull, "{:,.0f} h"
    means = (exponential.mttf_hours, exponential.mttf_low_hours, exponential.mttf_high_hours)
    rows = [
        ["", "estimate", f"{100 * found.confidence:g}% interval from", "to"],
        row("exponential MTTF", means, hours),
    ]
    if weibull:
        rows += [
            row("Weibull shape", (weibull.shape, weibull.shape_low, weibull.shape_high), "{:.2f}"),
            row("Weibull MTTF", (weibull.mttf_hours, weibull.mttf_low_hours, weibull.mttf_high_hours), hours),
        ]
    say("")
    tabulate(rows)
    if steps := found.product_limit:
        stride = -(-len(steps) // _MOST_STEPS)
        console().print(
            "\nProduct-limit curve" + f", {len(steps[::stride])} of its {len(steps):,} steps" * (stride > 1),
            style="bold",
        )
        cells = [
            [
                hours.format(step.hours),
                f"{step.at_risk:,}",
                *(f"{one:.4f}" for one in (step.reliability, step.reliability_low, step.reliability_high)),
            ]
            for step in steps[::-stride][::-1]
        ]
        tabulate([["age", "at risk", "surviving", "from", "to"], *cells], words=0)
    say("")
    if exponential.mttf_hours is None:
        say(f"No disk failed, so the data gives only a bound: --mttf {exponential.mttf_low_hours:.0f}h")
    elif weibull and not (weibull.shape_low or 0) <= 1 <= (weibull.shape_high or 1):
        say(
            f"The failure rate {'rises' if weibull.shape > 1 else 'falls'} with age. For `raidemu "
            "reliability`:"
        )
        say(f"  --lifetime weibull:{weibull.shape:.4g} --mttf {weibull.mttf_hours:.0f}h")
    else:
        say(
            f"A constant failure rate fits, {exponential.failures_per_year:.2%} a year. For `raidemu "
            "reliability`:"
        )
        say(f"  --mttf {exponential.mttf_hours:.0f}h")
