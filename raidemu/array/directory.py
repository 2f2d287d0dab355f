"""An array's directory: owning it, finding the members in it, and putting new ones there."""

import contextlib
import errno
import fcntl
import itertools
import os
import random
import resource
import stat
from collections.abc import AsyncIterator, Callable, Iterator
from pathlib import Path

import trio

from raidemu.array.assembly import Assembly, Found, assemble
from raidemu.array.md import Candidate, assemble_md
from raidemu.array.record import Label, read_label
from raidemu.errors import InputError, OwnedElsewhereError, RefusedError, without_groups
from raidemu.members import host
from raidemu.members.backing import Backing, open_backing
from raidemu.members.disks import Mechanism
from raidemu.members.faults import FaultLayer
from raidemu.members.label import bears_label
from raidemu.members.md import Superblock, read_superblock
from raidemu.members.member import Member
from raidemu.members.timing import TimedMember

MAX_ENTRIES = 4096
_ANSWER_SECONDS = 30


class Directory:
    """Members that it opens stay open until `close`."""

    def __init__(self, path: Path) -> None:
        self._given = Path(os.path.abspath(path))
        self._descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        self._timing: Callable[[Member], Member] = lambda member: member
        """Goes under the fault layer of each member that is opened from here on."""
        self._open: dict[Member, Backing] = {}
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    @property
    def path(self) -> Path:
        """As it was given, unless the directory has been moved since."""
        with contextlib.suppress(OSError):
            if os.path.samestat(self._given.stat(), os.fstat(self._descriptor)):
                return self._given
        return Path(os.readlink(f"/proc/self/fd/{self._descriptor}"))

    def path_of(self, found_at: str | None) -> Path:
        """Where an entry is now. The directory may have been moved since it was found."""
        return self.path / Path(found_at or "").name

    def own(self) -> None:
        """The kernel drops the lock with the process, so a crash leaves nothing to clean up."""
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OwnedElsewhereError(
                f"another process owns {self.path}; `raidemu status` names it"
            ) from None

    def close(self) -> None:
        for member in list(self._open):
            self.release(member)
        os.close(self._descriptor)

    @contextlib.asynccontextmanager
    async def looking(self) -> AsyncIterator[Assembly]:
        """The members, open for reading, without locking or changing anything."""
        try:
            yield await self._assemble(self.entries(), writable=False, exclusive=False)
        finally:
            for member in list(self._open):
                self.release(member)

    async def inspect(self) -> Assembly:
        """What the labels say. Its members are closed."""
        async with self.looking() as assembly:
            return assembly

    async def claim(
        self, *, writable: bool, chance: random.Random, mechanism: Mechanism | None = None
    ) -> Assembly:
        """Open the members exclusively, each in a fault layer. Other files are only looked at."""
        first = await self.inspect()
        if first.md and writable:
            raise RefusedError(
                f"{self.path} is a Linux md array, which is never written; use `raidemu mount --read-only`"
            )
        if mechanism:
            spec = first.record.spec
            self._timing = lambda member: TimedMember(
                member, mechanism, spec.data_offset_bytes, spec.member_bytes, chance
            )
        paths = [Path(found.path) for found in first.members.values()]
        assembly = await self._assemble(paths, writable=writable, exclusive=True, chance=chance)
        assembly.ignored |= first.ignored
        assembly.events = max(assembly.events, first.events)
        return assembly

    def open(
        self, path: Path, *, writable: bool, exclusive: bool, chance: random.Random | None = None
    ) -> Member:
        backing = open_backing(path, writable=writable, exclusive=exclusive)
        self._open[member := self._dressed(backing, chance)] = backing
        return member

    def _dressed(self, member: Member, chance: random.Random | None) -> Member:
        return FaultLayer(self._timing(member), chance) if chance else member

    def backing_of(self, member: Member) -> Backing:
        return self._open[member]

    def find_open(self, path: Path) -> Member | None:
        identity = host.identity(os.stat(path))
        return next((member for member, backing in self._open.items() if backing.identity == identity), None)

    def release(self, member: Member) -> None:
        if backing := self._open.pop(member, None):
            backing.close()

    def new_file(self, member_id: int, size_bytes: int) -> Path:
        path = self._free_name(member_id, ".img")
        with open(path, "xb") as file:
            try:
                file.truncate(size_bytes)
            except OSError as error:
                path.unlink()
                if error.errno in (errno.EFBIG, errno.EINVAL):
                    raise RefusedError(
                        f"the file system under {self.path} cannot hold a file of {size_bytes} bytes; "
                        "lower --member-size"
                    ) from None
                raise
        return path

    def entry_for(self, target: Path) -> Path | None:
        """The entry that is `target`, or links to it."""
        real = os.path.realpath(target)
        return next((entry for entry in self.entries() if os.path.realpath(entry) == real), None)

    def link(self, member_id: int, target: Path) -> Path:
        """The link keeps the name given, so that one under /dev/disk/by-id stays right after a reboot."""
        path = self._free_name(member_id, "")
        path.symlink_to(os.path.abspath(target))
        return path

    def sync(self) -> None:
        os.fsync(self._descriptor)

    def _free_name(self, member_id: int, suffix: str) -> Path:
        names = (f"member-{member_id}{f'-{turn}' if turn else ''}{suffix}" for turn in itertools.count())
        return next(self.path / name for name in names if not os.path.lexists(self.path / name))

    def entries(self) -> list[Path]:
        with os.scandir(self.path) as listing:
            entries = list(itertools.islice(listing, MAX_ENTRIES + 1))
        if len(entries) > MAX_ENTRIES:
            raise InputError(
                f"{self.path} has more than {MAX_ENTRIES} entries; give the array its own directory"
            )
        return sorted(Path(entry.path) for entry in entries if not entry.is_dir(follow_symlinks=False))

    async def _assemble(
        self, paths: list[Path], *, writable: bool, exclusive: bool, chance: random.Random | None = None
    ) -> Assembly:
        ignored: dict[str, str] = {}
        denied: list[Path] = []
        members: dict[Path, Member] = {}
        for path in paths:
            try:
                if not (stat.S_ISREG(mode := os.stat(path).st_mode) or stat.S_ISBLK(mode)):
                    ignored[str(path)] = "it is neither a file nor a block device"
                elif self.find_open(path):
                    ignored[str(path)] = "it is a second name for another entry"
                else:
                    members[path] = self.open(path, writable=writable, exclusive=exclusive, chance=chance)
            except OSError as error:
                if exclusive:
                    raise RefusedError(
                        f"cannot open {path}: {error.strerror}; fix that, or use --read-only"
                    ) from None
                ignored[str(path)] = f"it cannot be opened ({error.strerror})"
                denied += [path] * isinstance(error, PermissionError)

        labels: dict[Path, Label] = {}
        superblocks: dict[Path, Superblock] = {}

        async def look(path: Path) -> None:
            try:
                with trio.fail_after(_ANSWER_SECONDS):
                    if label := await read_label(members[path]):
                        labels[path] = label
                    elif await bears_label(members[path]):
                        ignored[str(path)] = "its labels are damaged"
                    else:
                        await look_for_md(path)
            except (OSError, trio.TooSlowError):
                ignored[str(path)] = "it cannot be read"

        async def look_for_md(path: Path) -> None:
            ignored[str(path)] = "it has no label"
            try:
                if superblock := await read_superblock(self._open[members[path]]):
                    superblocks[path], ignored[str(path)] = superblock, "it is a member of a Linux md array"
            except RefusedError as error:
                ignored[str(path)] = str(error)

        with without_groups():
            async with trio.open_nursery() as nursery:
                for path in members:
                    nursery.start_soon(look, path)
        found = [Found(str(path), members[path], labels[path]) for path in members if path in labels]
        assembly = await assemble(found) if found else None
        if superblocks and not found:
            candidates = [
                Candidate(str(path), self._open[members[path]], superblocks[path])
                for path in sorted(superblocks)
            ]
            assembly = assemble_md(candidates, lambda view: self._dressed(view, chance))
            ignored = {path: why for path, why in ignored.items() if Path(path) not in superblocks}
        # A member that this user may not open must not be written off as missing.
        if denied and (assembly is None or not set(assembly.record.slots) <= set(assembly.members)):
            raise RefusedError(f"no permission to read {denied[0]}; run as its owner")
        if assembly is None and not ignored:
            raise InputError(f"{self.path} holds no members; `raidemu create` makes an array")
        if assembly is None:
            reasons = [f"{Path(path).name}: {why}" for path, why in sorted(ignored.items())]
            listed = "; ".join(reasons[:3]) + f"; and {len(reasons) - 3} more" * (len(reasons) > 3)
            raise InputError(
                f"{self.path} holds no usable member ({listed}); check the path, and that the devices are "
                "there"
            )
        assembly.ignored |= ignored
        return assembly


@contextlib.contextmanager
def owned(path: Path) -> Iterator[Directory]:
    with contextlib.closing(Directory(path)) as directory:
        directory.own()
        yield directory
