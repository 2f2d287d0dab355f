"""Arguments that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from raidemu.errors import InputError

_Value = TypeVar("_Value")

Array = Annotated[Path, typer.Argument(metavar="ARRAY", readable=False, help="The directory of members.")]
MemberText = Annotated[str, typer.Argument(metavar="MEMBER", help="A member's id or path.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
MaxRate = Annotated[
    str | None,
    typer.Option(
        metavar="RATE", help="Never rebuild faster than this, such as 100MB/s. none or 0 is no limit."
    ),
]
MinRate = Annotated[
    str | None,
    typer.Option(metavar="RATE", help="Rebuild this fast while the volume is busy. [default: 50MB/s]"),
]
RebuildAt = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, max=1024, help="Start no rebuild until this many members have failed."),
]


def parsed(option: str, parse: Callable[[str], _Value], text: str | None) -> _Value | None:
    try:
        return None if text is None else parse(text)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
