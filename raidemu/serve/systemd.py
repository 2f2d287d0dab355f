"""Talking to systemd, if it started this process."""

import contextlib
import logging
import os
import socket

_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}


def notify(*assignments: str) -> None:
    """As sd_notify(3)."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            message = "\n".join(assignment.replace("\n", " ") for assignment in assignments)
            channel.sendto(
                os.fsencode(message),
                socket.MSG_DONTWAIT,
                f"\0{address[1:]}" if address[0] == "@" else address,
            )


def is_journal(descriptor: int) -> bool:
    status = os.fstat(descriptor)
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


class JournalFormatter(logging.Formatter):
    """The journal adds the time itself, and takes the priority from a prefix."""

    def format(self, record: logging.LogRecord) -> str:
        return f"<{_PRIORITIES.get(record.levelno, 3)}>{super().format(record)}"
