"""Runs a drill's command, and ends all that it starts. Usage: python keeper.py COMMAND [ARGUMENT ...]

fio's jobs and a database's daemons leave their process group, so only a subreaper can find them all.
Whatever stayed would keep the volume busy. It also ends them once standard input closes, which covers a
drill that is killed.

Standard output gets one line: `exit STATUS` as soon as the command has ended, or `error ERRNO` if it could
not start. The command's own output goes to standard error.
"""

import contextlib
import ctypes
import os
import select
import signal
import subprocess
import sys
import time

_PR_SET_CHILD_SUBREAPER = 36
_GRACE_SECONDS = 10
_POLL_SECONDS = 0.02


def _descendants() -> list[int]:
    children: dict[int, list[int]] = {}
    for name in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError, IndexError), open(f"/proc/{name}/stat", "rb") as file:
            children.setdefault(int(file.read().rpartition(b")")[2].split()[1]), []).append(int(name))
    found = [os.getpid()]
    for pid in found:
        found += children.pop(pid, ())
    return found[1:]


def _signal_all(number: int) -> None:
    for pid in _descendants():
        with contextlib.suppress(OSError):
            os.kill(pid, number)


def _reap(command: int) -> bool:
    """Whether any child is left."""
    try:
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == command:
                _report(f"exit {os.waitstatus_to_exitcode(ended[1])}")
    except ChildProcessError:
        return False
    return True


def _report(line: str) -> None:
    with contextlib.suppress(BrokenPipeError):
        os.write(1, f"{line}\n".encode())


def keep(arguments: list[str]) -> None:
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    try:
        process = subprocess.Popen(arguments, stdin=subprocess.DEVNULL, stdout=2, start_new_session=True)
    except OSError as error:
        _report(f"error {error.errno}")
        return
    while _reap(process.pid) and not select.select([0], [], [], _POLL_SECONDS)[0]:
        pass
    _signal_all(signal.SIGTERM)
    began = time.monotonic()
    # One that runs as another user cannot be killed, and must not hold up the drill for ever.
    while _reap(process.pid) and (waited := time.monotonic() - began) < 2 * _GRACE_SECONDS:
        if waited > _GRACE_SECONDS:
            _signal_all(signal.SIGKILL)
        time.sleep(_POLL_SECONDS)


if __name__ == "__main__":
    keep(sys.argv[1:])
