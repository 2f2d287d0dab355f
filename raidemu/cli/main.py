"""The `raidemu` command."""

import gc
import os
import sys
from pathlib import Path

from raidemu.cli.output import complain
from raidemu.errors import RefusedError, describe_error


def _run(arguments: list[str]) -> int:
    match arguments:
        # Scripts poll this, and loading the parser would take as long as all the rest.
        case ["status", array, *options] if options in ([], ["--json"]) and array[:1] not in ("", "-"):
            from raidemu.cli.describing import print_status
            from raidemu.serve.client import perform
            from raidemu.serve.requests import GetStatus

            print_status(perform(Path(array), GetStatus()), as_json=bool(options))
            return 0
    from raidemu.cli.app import run

    return run(arguments)


def main() -> None:
    # At its default pace the collector takes a good part of the time to start, and finds nothing.
    gc.set_threshold(100_000)
    # A path need not be valid in the terminal's encoding.
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        exit_status = _run(sys.argv[1:])
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        exit_status = 1
    except (RefusedError, OSError) as error:
        message, exit_status = describe_error(error)
        complain(message)
    except KeyboardInterrupt:
        exit_status = 130
    gc.freeze()
    sys.exit(exit_status)
