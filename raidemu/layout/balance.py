"""Spreading a rebuild over the pool. The engine and the predicted speed-up share these choices."""

from collections.abc import Callable, Sequence

from raidemu.coding.codes import mask_of, positions_in
from raidemu.layout.layout import Layout


def match_spare_space(options: Sequence[Sequence[int]]) -> dict[int, int]:
    """Give as many takers as possible one of their options each, preferring those listed first."""
    owner: dict[int, int] = {}

    def seat(taker: int, tried: set[int]) -> bool:
        free = next((option for option in options[taker] if option not in owner), None)
        if free is not None:
            owner[free] = taker
            return True
        for option in options[taker]:
            if option not in tried:
                tried.add(option)
                if seat(owner[option], tried):
                    owner[option] = taker
                    return True
        return False

    for taker in range(len(options)):
        seat(taker, set())
    return {taker: option for option, taker in owner.items()}


def columns_to_rest(layout: Layout, phase: int, wanted: int, down: int, load: Callable[[int], float]) -> int:
    """The busiest columns that a repair of the `wanted` columns can do without. All are column masks."""
    held = layout.placement.positions[phase]
    readable = layout.code.full_mask & ~layout.positions(phase, down)
    busiest = sorted((column for column in held if not down >> column & 1), key=load, reverse=True)
    kept = layout.planner.relieve(layout.positions(phase, wanted), readable, [held[at] for at in busiest])
    return mask_of(column for column in busiest if not kept >> held[column] & 1)


def spare_seats(layout: Layout, failed_slot: int) -> dict[tuple[int, int], int | None]:
    """For each (group, column) on a slot, the index of the spare disklet that it would go to."""
    lost = [
        (group, column)
        for group, disklets in enumerate(layout.homes)
        for column, disklet in enumerate(disklets)
        if disklet.slot == failed_slot
    ]
    taken = [{disklet.slot for disklet in layout.homes[group]} for group, _ in lost]
    options = [
        [at for at, spare in enumerate(layout.spare_disklets) if spare.slot not in slots] for slots in taken
    ]
    seats = match_spare_space(options)
    return {place: seats.get(at) for at, place in enumerate(lost)}


def busiest_load(layout: Layout, failed_slot: int) -> float:
    """Disklets' worth of reads and writes that the busiest member does to restore one slot."""
    homes, placement, lost = layout.homes, layout.placement, spare_seats(layout, failed_slot)
    # What finds no spare space is written to a replacement in the failed slot.
    targets = [failed_slot if seat is None else layout.spare_disklets[seat].slot for seat in lost.values()]

    rounds = 60
    load = [0] * layout.geometry.slots
    for turn in range(rounds):
        for slot in targets:
            load[slot] += 1
        for group, column in lost:
            phases = [phase for phase, held in enumerate(placement.positions) if column in held]
            phase, down = phases[turn % len(phases)], 1 << column
            own = [load[disklet.slot] for disklet in homes[group]]
            unread = down | columns_to_rest(layout, phase, down, down, own.__getitem__)
            readable = layout.code.full_mask & ~layout.positions(phase, unread)
            recipe = layout.planner.recover(layout.positions(phase, down), readable)
            assert recipe is not None
            for source in positions_in(~unread & ((1 << placement.columns) - 1)):
                load[homes[group][source].slot] += placement.positions[phase].get(source) in recipe.reads
    return max(load) / rounds
