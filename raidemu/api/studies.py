"""Drills and reliability."""

import copy
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from raidemu.api.arrays import PathName
from raidemu.errors import InputError
from raidemu.settings import nearest, read_toml, with_plain_keys

EXAMPLES = Path(__file__).parent.parent / "examples"


def example(name: str) -> Path:
    """The path of an example file, such as "rebuild.toml". `raidemu examples` lists them."""
    names = sorted(path.name for path in EXAMPLES.iterdir())
    if name not in names:
        raise InputError(f"there is no example {name!r}; did you mean {nearest(name, names)}?")
    return EXAMPLES / name


def run_drill(scenario: PathName | Mapping[str, Any], out: PathName | None = None) -> dict[str, Any]:
    """Run a scenario, given as a file or as its tables, and return the keys of result.json.

    With `out`, the drill's files are written there. A drill that loses data says so in its `verdict`.
    """
    from raidemu.drill.report import run_into
    from raidemu.drill.run import run_drill as run
    from raidemu.drill.scenario import scenario_from

    if isinstance(scenario, Mapping):
        checked = scenario_from(with_plain_keys(copy.deepcopy(dict(scenario))), Path("drill"))
    else:
        checked = scenario_from(read_toml(Path(scenario)), Path(scenario))
    if out is not None:
        return _as_in_json(run_into(checked, Path(out)))
    with tempfile.TemporaryDirectory(prefix="raidemu-") as workspace:
        return _as_in_json(run(checked, Path(workspace)).result)


def compute_reliability(
    layout: str | None = None, *, drill: PathName | Mapping[str, Any] | None = None, **options: float | str
) -> dict[str, Any]:
    """Return the keys of `raidemu reliability --json`, for a layout or for a drill's result.

    The options are the command's, with underscores. Durations are text with a unit, such as "24h".
    """
    from raidemu.drill.asking import ask
    from raidemu.drill.report import load_result, result_from

    result = (
        None
        if drill is None
        else result_from(drill, "the drill")
        if isinstance(drill, Mapping)
        else load_result(Path(drill))
    )
    return _as_in_json(ask({**options, **({"layout": layout} if layout else {})}, result))


def _as_in_json(value: object) -> dict[str, Any]:
    return dict(msgspec.json.decode(msgspec.json.encode(value)))
