"""The fixtures `raid_volume` and `make_raid_volume`. No more is loaded until a test uses one."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from raidemu.api.testing import RaidVolume


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers", "raid_volume(layout, file_system, **options): what the raid_volume fixture is to be"
    )


@pytest.fixture
def make_raid_volume(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Callable[..., "RaidVolume"]]:
    """A function that creates and mounts a RAID volume, which is removed after the test."""
    from raidemu.api.testing import raid_volume_in, what_is_missing

    def make(layout: str = "raid5:3+1", **options: Any) -> "RaidVolume":
        if reason := what_is_missing(options.get("file_system"), bool(options.get("loop"))):
            pytest.skip(reason)
        return volumes.enter_context(raid_volume_in(tmp_path_factory.mktemp("raidemu"), layout, **options))

    with contextlib.ExitStack() as volumes:
        yield make


@pytest.fixture
def raid_volume(
    request: pytest.FixtureRequest, make_raid_volume: Callable[..., "RaidVolume"]
) -> "RaidVolume":
    """A mounted RAID volume whose members can be failed. The marker of the same name takes its options."""
    marker = request.node.get_closest_marker("raid_volume")
    return make_raid_volume(*marker.args, **marker.kwargs) if marker else make_raid_volume()
