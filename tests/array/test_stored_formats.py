"""Arrays that a release wrote open in every later one."""

import hashlib
import json
import random
import tarfile

import pytest
import trio

from raidemu.array.directory import owned
from raidemu.array.engine import Engine
from raidemu.array.options import Options
from raidemu.array.scrub import Remedy
from raidemu.members.label import FORMAT_VERSION
from tests.support import FIXTURES, read, status


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def samples(request, tmp_path):
    with tarfile.open(FIXTURES / f"formats/version-{request.param}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


async def check(path, sample):
    if sample["story"] == "power cut":
        (path / "drive2").unlink()
    with owned(path) as directory:
        assembly = await directory.claim(writable=True, chance=random.Random(0))
        async with Engine(assembly, Options()).running() as engine:
            await engine.repairs.wait()
            found = status(engine)
            kinds = [job.kind for job in found.rebuilds + found.resyncs]
            expected = {
                "rebuilding": ["rebuild"],
                "bad sector": ["rebuild"],
                "away": ["catch-up"],
                "killed": ["resync"],
                "hardening to raid6:3+2": ["harden"],
                "hardening to raid6:2+2": ["harden"] * 2,
                "hardening to 2d-raid6:2x2": ["harden"] * 2,
                "reorganising": ["reorganise"],
                "reorganised": ["reorganise"],
            }
            assert (found.layout, kinds) == (sample["layout"], expected.get(sample["story"], []))
            assert not (await engine.scrub(Remedy.NONE)).mismatched
            if sample["story"] == "bad sector":
                assert [one.offset_bytes for one in found.lost_ranges] == [0, 1024]
                for sector in (0, 2):
                    await engine.write(
                        sector * 512, hashlib.sha256(f"{path.name}:{sector}".encode()).digest()[:8] * 64
                    )
            assert hashlib.sha256(await read(engine)).hexdigest() == sample["sha256"], path.name


def test_stored_arrays_of_every_layout_and_state_open_whole(samples):
    manifest = json.loads((samples / "manifest.json").read_text())
    assert len(manifest) >= 35
    for name, sample in manifest.items():
        trio.run(check, samples / name, sample)
