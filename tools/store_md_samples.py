"""Have Linux md write small arrays, for the tests of reading them. Usage: store_md_samples.py OUT.tar.xz

It needs root, mdadm and a kernel with the md driver, and uses only loop devices of its own. The archive has
a directory of members for each array, and manifest.json with what md itself read from each volume.
"""

import contextlib
import hashlib
import json
import platform
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

KIB = 1024
PLAIN = {
    "raid0-1.0": (3, "--level=0 --metadata=1.0"),
    "raid0-1.1": (2, "--level=0 --metadata=1.1"),
    "raid1-1.0": (3, "--level=1 --metadata=1.0 --bitmap=internal"),
    "raid4-1.1": (3, "--level=4 --metadata=1.1"),
    "raid5-1.0": (3, "--level=5 --metadata=1.0"),
    "raid5-two-members": (2, "--level=5"),
    "raid5-parity-last": (4, "--level=5 --layout=parity-last"),
    "raid6-la": (5, "--level=6 --layout=left-asymmetric --metadata=1.0"),
    "raid6-ra": (5, "--level=6 --layout=right-asymmetric --metadata=1.1"),
    "raid6-rs": (5, "--level=6 --layout=right-symmetric"),
    "raid6-parity-last": (5, "--level=6 --layout=parity-last"),
    "raid10-n2-odd": (3, "--level=10 --layout=n2 --metadata=1.0"),
    "raid10-f2-odd": (5, "--level=10 --layout=f2 --metadata=1.1"),
    "raid10-o2-odd": (3, "--level=10 --layout=o2"),
    "raid10-f2-two-members": (2, "--level=10 --layout=f2"),
}
"""The number of members, and the options for mdadm."""


def run(*command: object) -> str:
    return subprocess.run([*map(str, command)], check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


class Sample:
    def __init__(self, home: Path, stack: contextlib.ExitStack) -> None:
        home.mkdir()
        self.home, self.stack = home, stack
        self.volume = Path(f"/dev/md/sample-{home.name}")
        self.devices: list[str] = []

    def new_device(self) -> str:
        """Its size is no multiple of a chunk, nor of a page."""
        with open(path := self.home / f"member{len(self.devices)}.img", "wb") as file:
            file.truncate(1463 * KIB + 512)
        self.devices.append(device := run("losetup", "--find", "--show", path))
        self.stack.callback(run, "losetup", "--detach", device)
        return device

    def create(self, members: int, options: str) -> None:
        words = options.split() + ["--chunk=16"] * ("--level=1 " not in f"{options} ")
        devices = [self.new_device() for _ in range(members)]
        run("mdadm", "--create", self.volume, "--run", f"--raid-devices={members}", *words, *devices)
        self.stack.callback(self.stop)
        self.settle()
        self.fill("first")

    def fill(self, word: str) -> None:
        """Every sector differs from every other, and still compresses well."""
        with open(self.volume, "r+b") as volume:
            sectors = volume.seek(0, 2) // 512
            volume.seek(0)
            volume.write(b"".join(f"{word} {sector}".encode().ljust(512, b".") for sector in range(sectors)))

    def change(self, *options: object) -> None:
        run("mdadm", self.volume, *options)

    def set(self, name: str, value: object) -> None:
        (Path("/sys/block") / self.volume.resolve().name / "md" / name).write_text(str(value))

    def settle(self) -> None:
        time.sleep(1)
        subprocess.run(["mdadm", "--wait", self.volume], check=False)

    def stop(self) -> None:
        run("udevadm", "settle")
        run("mdadm", "--stop", self.volume)


def rebuilt(sample: Sample) -> dict:
    """Device numbers are no longer roles, and the member that failed lies beside its successor."""
    sample.create(3, "--level=5 --metadata=1.1")
    sample.change("--fail", sample.devices[0])
    sample.change("--add", sample.new_device())
    sample.settle()
    sample.change("--add", sample.new_device())
    sample.fill("second")
    return {"members": [1, 2, 3]}


def replaced(sample: Sample) -> dict:
    sample.create(4, "--level=6")
    sample.change("--add", sample.new_device())
    sample.change("--replace", sample.devices[1])
    sample.settle()
    sample.fill("second")
    return {"members": [0, 2, 3, 4]}


def grown(sample: Sample) -> dict:
    sample.create(3, "--level=5")
    sample.change("--add", sample.new_device())
    run("mdadm", "--grow", sample.volume, "--raid-devices=4")
    sample.settle()
    return {}


def half_rebuilt(sample: Sample) -> dict:
    sample.create(3, "--level=5")
    sample.change("--fail", sample.devices[1])
    sample.fill("second")
    sample.set("sync_max", 512)
    sample.change("--add", sample.new_device())
    time.sleep(3)
    return {"members": [0, 2], "tolerates": 0}


def half_grown(sample: Sample) -> dict:
    sample.create(3, "--level=5")
    sample.change("--add", sample.new_device())
    sample.set("sync_action", "frozen")
    sample.set("raid_disks", 4)
    sample.set("sync_max", 512)
    sample.set("sync_action", "reshape")
    time.sleep(3)
    return {"refused": "reshape in progress"}


def stale_mirror(sample: Sample) -> dict:
    sample.create(2, "--level=1 --metadata=1.0")
    sample.change("--fail", sample.devices[0])
    sample.fill("second")
    return {"members": [1], "tolerates": 0}


def main(target: Path) -> None:
    histories = (rebuilt, replaced, grown, half_rebuilt, half_grown, stale_mirror)
    makers = {name: lambda sample, plan=plan: sample.create(*plan) for name, plan in PLAIN.items()}
    makers |= {make.__name__.replace("_", "-"): make for make in histories}
    arrays = {}
    with tempfile.TemporaryDirectory() as home:
        for name, make in makers.items():
            with contextlib.ExitStack() as stack:
                facts = make(sample := Sample(Path(home, name), stack)) or {}
                lines = run("mdadm", "--detail", "--export", sample.volume).splitlines()
                detail = dict(line.split("=", 1) for line in lines)
                run("blockdev", "--flushbufs", sample.volume)
                arrays[name] = {
                    "metadata": detail["MD_METADATA"],
                    "members": list(range(len(sample.devices))),
                    "tolerates": {"raid0": 0, "raid6": 2}.get(detail["MD_LEVEL"], 1),
                    "volume_sha256": hashlib.sha256(sample.volume.read_bytes()).hexdigest(),
                } | facts
        manifest = {"kernel": platform.release(), "arrays": arrays}
        Path(home, "manifest.json").write_text(json.dumps(manifest, indent=2) + "\n")
        with tarfile.open(target, "w:xz") as archive:
            for path in sorted(Path(home).iterdir()):
                archive.add(path, path.name)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
