"""`raidemu fail` and `raidemu inject`."""

from typing import Annotated

import typer

from raidemu.cli.common import Array, MemberText, parsed
from raidemu.cli.describing import summary
from raidemu.cli.output import say
from raidemu.serve.client import member_name, perform
from raidemu.serve.requests import Fail, Inject, check_probability
from raidemu.units import parse_duration, parse_size


def fail(
    array: Array,
    members: Annotated[list[str] | None, typer.Argument(metavar="[MEMBER ...]", help="Ids or paths.")] = None,
    string: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="Fail every member on this string.")
    ] = None,
) -> None:
    """Take members out of service at once. A spare takes over if there is one.

    Example: raidemu fail lab 2
    """
    status = perform(array, Fail(tuple(member_name(array, text) for text in members or ()), string))
    failed = [str(member["id"]) for member in status["members"] if member["state"] == "failed"]
    say(f"Failed members: {', '.join(failed)}. {summary(status)}")
    if all(member["state"] in ("failed", "missing") for member in status["members"]):
        say("No member is left to record the last of these failures, so it holds only until the unmount.")


def inject(
    array: Array,
    member: MemberText,
    kind: Annotated[
        str,
        typer.Argument(
            metavar="KIND",
            help="fail, bad-sector, corrupt, flaky, slow, hang, drop-writes, detach, reattach or clear.",
        ),
    ],
    offset: Annotated[
        str | None,
        typer.Option(metavar="SIZE", help="From the start of the member's data area. [default: 0]"),
    ] = None,
    length: Annotated[
        str | None, typer.Option(metavar="SIZE", help="[default: one sector; for drop-writes, to the end]")
    ] = None,
    probability: Annotated[
        float | None, typer.Option(metavar="P", help="For flaky: of an error on each access. [default: 0.05]")
    ] = None,
    delay: Annotated[
        str | None, typer.Option(metavar="DURATION", help="For slow: added to each access. [default: 50ms]")
    ] = None,
) -> None:
    """Make a member misbehave, and leave the array to find out.

    Example: raidemu inject lab 1 bad-sector --offset 1MiB --length 4KiB
    """
    check_probability(probability)
    request = Inject(
        member_name(array, member),
        kind,
        parsed("--offset", parse_size, offset),
        parsed("--length", parse_size, length),
        probability,
        parsed("--delay", parse_duration, delay),
    )
    say(f"Injected {kind.lower()} on member {member}. {summary(perform(array, request))}")
