"""Routes: what to read, sum and write within one stripe, without saying which stripe or which bytes of it.

Planning costs more than a small access, so routes are kept. One serves every stripe of its phase in its
group, for as long as the same copies are usable there.
"""

from collections.abc import Hashable, Iterable

from raidemu.array.parts import Copy, Group
from raidemu.coding.field import Bytes
from raidemu.coding.planner import Recipe
from raidemu.layout.layout import Layout

Access = tuple[Copy, int, int]
"""A copy, the position that it holds, and a buffer."""

_MOST_KEPT_ACCESSES = 200_000


class Route:
    """Its buffers are numbered: one for each requested position, in their order, and then its own."""

    __slots__ = (
        "_address",
        "_group",
        "_layout",
        "buffer_of",
        "buffers",
        "passed_over",
        "reads",
        "revived",
        "sums",
        "writes",
    )

    def __init__(self, layout: Layout, group: Group, address: int, requested: Iterable[int] = ()) -> None:
        """It is planned for the state at `address`."""
        self._layout, self._group, self._address = layout, group, address
        self.buffer_of = {position: buffer for buffer, position in enumerate(requested)}
        self.buffers = len(self.buffer_of)
        self.reads: list[Access] = []
        self.sums: list[tuple[Bytes, list[int]]] = []
        self.writes: list[Access] = []
        self.passed_over: list[Copy] = []
        """The copies that a write changes the meaning of, but does not reach."""
        self.revived: list[Copy] = []
        """The stale copies that it makes right."""

    def allocate(self) -> int:
        self.buffers += 1
        return self.buffers - 1

    def copies(self, position: int) -> list[Copy]:
        return self._group.columns[self._layout.place(position, self._address)[0]]

    def read(self, position: int, buffer: int | None = None) -> int:
        copy = next(copy for copy in self.copies(position) if copy.usable_at(self._address))
        self.reads.append((copy, position, self.allocate() if buffer is None else buffer))
        return self.reads[-1][2]

    def write(self, copy: Copy, position: int) -> None:
        self.writes.append((copy, position, self.buffer_of[position]))

    def follow(self, recipe: Recipe, already_read: int = 0) -> None:
        """Plan a recipe's reads and its sum. Its targets are entered in `buffer_of`."""
        buffer_of = self.buffer_of
        sources = [buffer_of[position] for position in recipe.written]
        sources += [buffer_of[one] if already_read >> one & 1 else self.read(one) for one in recipe.reads]
        for position in recipe.targets:
            if position not in buffer_of:
                buffer_of[position] = self.allocate()
        if recipe.targets:
            self.sums.append((recipe.matrix, sources + [buffer_of[position] for position in recipe.targets]))


class Routes(dict[Hashable, Route]):
    """Those that are kept. It starts afresh when it is full, or when members or copies change."""

    _accesses = 0

    def keep(self, key: Hashable, route: Route) -> Route:
        self._accesses = 1 + len(route.reads) + len(route.writes) + (self._accesses if self else 0)
        if self._accesses > _MOST_KEPT_ACCESSES:
            self.clear()
        else:
            self[key] = route
        return route
