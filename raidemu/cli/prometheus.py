"""An array's status in Prometheus's text format."""

import os
from collections.abc import Iterator

from raidemu.serve.requests import Answer

_ARRAY_STATES = ("healthy", "degraded", "rebuilding", "failed")
_MEMBER_STATES = ("active", "spare", "rebuilding", "failed", "missing")
_GAUGES = {
    "mounted": "Whether the array is mounted.",
    "size_bytes": "The size of the volume.",
    "lost_bytes": "Bytes of the volume that give EIO.",
    "unsynced_bytes": "Bytes of the volume still to be resynced after a crash.",
}
_COUNTERS = {
    "reads": "Reads of the data area",
    "writes": "Writes to the data area",
    "read_bytes": "Bytes read from the data area",
    "written_bytes": "Bytes written to the data area",
    "errors": "Accesses that met an error",
}
_Samples = list[tuple[dict[str, object], float]]


def _families(status: Answer) -> Iterator[tuple[str, str, _Samples]]:
    def of_job(job: Answer) -> dict[str, object]:
        return {"kind": job["kind"], "member": "" if job["member"] is None else job["member"]}

    members, jobs = status["members"], status["jobs"]
    yield (
        "array_info",
        "The array's layout.",
        [({key: status[key] for key in ("array_id", "layout", "consistency")}, 1)],
    )
    yield (
        "array_state",
        "1 for the state that the array is in.",
        [({"state": state}, status["state"] == state) for state in _ARRAY_STATES],
    )
    for key, text in _GAUGES.items():
        yield f"array_{key}", text, [({}, status[key])]
    states: _Samples = [
        ({"member": one["id"], "state": state}, one["state"] == state)
        for one in members
        for state in _MEMBER_STATES
    ]
    yield "member_state", "1 for the state that the member is in.", states
    for key, text in _COUNTERS.items():
        yield (
            f"member_{key}_total",
            f"{text}, since the mount.",
            [({"member": one["id"]}, one[key]) for one in members],
        )
    yield (
        "job_progress_ratio",
        "How far an unfinished repair has got.",
        [(of_job(job), job["progress"]) for job in jobs],
    )
    estimates: _Samples = [
        (of_job(job), job["remaining_seconds"]) for job in jobs if job["remaining_seconds"] is not None
    ]
    yield "job_remaining_seconds", "Its time to go, at its rate so far.", estimates
    rebuilds = [job for job in status["rebuilds"] if job["kind"] == "rebuild"]
    yield (
        "last_rebuild_seconds",
        "How long the latest rebuild took.",
        [({}, job["seconds"]) for job in rebuilds[-1:]],
    )


def exposition(status: Answer) -> str:
    def quoted(value: object) -> str:
        text = os.fsencode(str(value)).decode(errors="replace")
        return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'

    lines = []
    for name, text, samples in _families(status):
        lines += [
            f"# HELP raidemu_{name} {text}",
            f"# TYPE raidemu_{name} {'counter' if name.endswith('_total') else 'gauge'}",
        ]
        for labels, value in samples:
            pairs = ",".join(
                f"{key}={quoted(label)}" for key, label in {"array": status["directory"], **labels}.items()
            )
            lines.append(f"raidemu_{name}{{{pairs}}} {+value}")
    return "\n".join(lines)
