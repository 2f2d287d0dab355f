"""The `raidemu` command."""

import gc
import os
import sys
from typing import Annotated

import typer

import raidemu
from raidemu.cli import create, demo, drill, faults, fit, harden, layout, mount, reliability, repair, status
from raidemu.cli.common import complain
from raidemu.errors import RefusedError, describe_error

app = typer.Typer(
    help="A RAID emulator: a mounted volume whose members you can break. Start with `raidemu demo`.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for _command in (
    demo.demo,
    create.create,
    mount.mount,
    mount.unmount,
    status.status,
    faults.fail,
    faults.inject,
    repair.add,
    repair.replace,
    repair.throttle,
    repair.wait,
    repair.scrub,
    harden.harden,
    harden.policy,
    layout.layout,
    drill.drill,
    drill.sweep,
    drill.calibrate,
    reliability.reliability,
    fit.fit,
):
    app.command()(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"raidemu {raidemu.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    pass


def _spread_lists(arguments: list[str]) -> list[str]:
    """Let one option take several values, so that `--device /dev/sd[b-f]` and `--vary a=1,2 b=3,4` work."""
    spread: list[str] = []
    for argument in arguments:
        option = spread[-2] if len(spread) > 1 and not argument.startswith("-") else None
        continues = option == "--device" or (option == "--vary" and "=" in argument)
        spread += [spread[-2], argument] if continues else [argument]
    return spread


def main() -> None:
    # At its default pace the collector takes a quarter of the time to start, and finds nothing.
    gc.set_threshold(100_000)
    # A path need not be valid in the terminal's encoding.
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        exit_status = app(_spread_lists(sys.argv[1:]) or ["--help"], "raidemu", standalone_mode=False)
    except typer.TyperException as error:
        context = getattr(error, "ctx", None)
        command = context.command_path if context else "raidemu"
        complain(f"{error.format_message().rstrip('.')}; see `{command} --help`".replace("?; see", "? See"))
        exit_status = 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        exit_status = 1
    except (RefusedError, OSError) as error:
        message, exit_status = describe_error(error)
        complain(message)
    except (KeyboardInterrupt, typer.Abort):
        exit_status = 130
    gc.freeze()
    sys.exit(exit_status)
