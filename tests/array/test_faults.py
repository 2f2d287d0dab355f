"""What the array does about each kind of fault."""

import pytest
import trio

from raidemu.array.scrub import Remedy
from raidemu.errors import DataLostError, RefusedError
from raidemu.members.faults import FaultKind
from tests.support import UNIT, fail, fill, make_rig, noise, overwrite, read, states, status, take_back


async def test_a_dead_member_is_noticed_by_the_first_read_and_a_spare_takes_over():
    rig = await make_rig("raid5:3+1", spares=1)
    async with rig.opened() as engine:
        model = await fill(engine)
        await rig.drives[1].inject(FaultKind.FAIL)
        assert await read(engine) == model
        await engine.repairs.wait()
        assert states(engine) == ["active", "failed", "active", "active", "active"]


async def test_transient_errors_are_retried_even_with_no_redundancy():
    rig = await make_rig("raid0:2")
    async with rig.opened() as engine:
        await rig.drives[0].inject(FaultKind.FLAKY, probability=0.2)
        model = await fill(engine)
        for offset in range(0, len(model), 512):
            assert await read(engine, offset, 512) == model[offset : offset + 512]
        assert status(engine).members[0].errors > 10
        assert (states(engine), status(engine).lost_bytes) == (["active", "active"], 0)


async def test_a_bad_sector_is_reconstructed_and_rewritten():
    rig = await make_rig("raid5:3+1")
    async with rig.opened() as engine:
        model = await fill(engine)
        await rig.drives[1].inject(FaultKind.BAD_SECTOR, 1024, 512)
        written = status(engine).members[1].written_bytes
        assert await read(engine) == model
        await engine.repairs.wait()
        member = status(engine).members[1]
        assert (member.state, member.errors, member.faults, member.written_bytes - written) == (
            "active",
            1,
            [],
            512,
        )
        fail(engine, 0)
        assert await read(engine) == model


async def test_a_write_goes_round_a_bad_sector_in_the_old_parity():
    rig = await make_rig("raid5:4+1")
    async with rig.opened() as engine:
        model = await fill(engine)
        await rig.drives[4].inject(FaultKind.BAD_SECTOR, 0, 512)
        await overwrite(engine, model, 0, 1024)
        await engine.repairs.wait()
        fail(engine, 0)
        assert await read(engine) == model


@pytest.mark.parametrize(
    ("hours_apart", "errors", "replaced"),
    [(0.9, 1, False), (0.9, 2, True), (2, 3, False), (2, 4, True), (9, 5, False)],
)
async def test_a_member_is_replaced_after_two_errors_in_an_hour_or_four_in_a_day(
    hours_apart, errors, replaced
):
    rig = await make_rig("raid5:2+1", spares=1)
    async with rig.opened() as engine:
        model = await fill(engine)
        for _ in range(errors):
            trio.lowlevel.current_clock().now += hours_apart * 3600
            await rig.drives[0].inject(FaultKind.BAD_SECTOR, 0, 512)
            assert await read(engine) == model
            await engine.repairs.wait()
        assert [(job.kind, job.member) for job in status(engine).rebuilds] == [("replace", 0)] * replaced


async def test_a_hung_member_is_failed_after_the_timeout_and_stalls_no_other():
    rig = await make_rig("raid5:3+1")
    async with rig.opened(timeout_seconds=5) as engine:
        model, started = await fill(engine), trio.current_time()
        await rig.drives[0].inject(FaultKind.HANG)

        async def read_the_hung_member():
            assert await read(engine, 0, UNIT) == model[:UNIT]
            assert 5 <= trio.current_time() - started <= 6

        async with trio.open_nursery() as nursery:
            nursery.start_soon(read_the_hung_member)
            await trio.sleep(0.1)
            assert await read(engine, UNIT, 2 * UNIT) == model[UNIT : 3 * UNIT]
            await overwrite(engine, model, UNIT, 512)
            assert trio.current_time() - started == pytest.approx(0.1)
        assert status(engine).members[0].reason == "no answer for 5.00 s"


async def test_a_slow_member_stays_in_service():
    rig = await make_rig("raid5:3+1")
    async with rig.opened(timeout_seconds=5) as engine:
        model = await fill(engine)
        await rig.drives[0].inject(FaultKind.SLOW, delay_seconds=4)
        assert await read(engine) == model
        assert states(engine) == ["active"] * 4


@pytest.mark.parametrize("consistency", ["bitmap", "journal", "none"])
@pytest.mark.parametrize("spares", [0, 1])
async def test_a_briefly_detached_member_catches_up_on_only_what_it_missed(consistency, spares):
    rig = await make_rig("raid5:3+1", rows=64, consistency=consistency, spares=spares)
    async with rig.opened(max_rate=10_000) as engine:
        model = bytearray(noise(engine.size_bytes))
        await engine.write(0, model)
        await rig.drives[0].inject(FaultKind.DETACH)
        await engine.read(0, 512)
        await overwrite(engine, model, 0, 2048)
        assert states(engine)[0] == "missing"
        await rig.drives[0].inject(FaultKind.REATTACH)
        await trio.sleep(1.1)
        await engine.repairs.wait()
        assert [(job.kind, job.bytes) for job in status(engine).rebuilds] == [("catch-up", 2048)]
        assert states(engine) == ["active"] * 4 + ["spare"] * spares
        fail(engine, 1)
        assert await read(engine) == model


async def test_a_member_that_comes_back_without_its_cache_is_not_trusted_for_unflushed_writes():
    rig = await make_rig("raid1:2")
    async with rig.opened() as engine:
        model = bytearray(noise(engine.size_bytes))
        await engine.write(0, model)
        await rig.drives[0].inject(FaultKind.DETACH)
        await engine.flush()
        await rig.drives[0].replug()
        assert rig.drives[0].data() != model
        await take_back(engine, rig, 0)
        assert await read(engine) == model


@pytest.mark.parametrize("order", [(1, 2), (2, 1)])
@pytest.mark.parametrize("remount", [False, True])
async def test_after_too_many_failures_the_data_returns_with_the_members(order, remount):
    rig = await make_rig("raid5:3+1", spares=1)

    async def bring_back(engine):
        await take_back(engine, rig, *order)
        await engine.repairs.wait()
        assert (status(engine).state.value, await read(engine)) == ("healthy", model)

    async with rig.opened(max_rate=10_000) as engine:
        model = await fill(engine)
        fail(engine, 1)
        await trio.sleep(2)
        await overwrite(engine, model, 5000, 100_000)
        fail(engine, 2)
        with pytest.raises(DataLostError):
            await read(engine)
        for offset in range(0, len(model), UNIT):
            try:
                await engine.write(offset, noise(UNIT, offset))
                model[offset : offset + UNIT] = noise(UNIT, offset)
            except DataLostError:
                pass
        await engine.repairs.wait()
        if not remount:
            await bring_back(engine)
    if remount:
        with pytest.raises(RefusedError, match="members 1, 2 are failed"):
            async with rig.opened():
                pass
        async with rig.opened(force=True) as engine:
            await bring_back(engine)


async def test_a_write_caught_by_the_fatal_failure_is_completed_when_the_member_returns():
    rig = await make_rig("raid5:2+1")
    async with rig.opened() as engine:
        await fill(engine)
        fail(engine, 0)
        await rig.drives[2].inject(FaultKind.DETACH)
        with pytest.raises(DataLostError):
            await engine.write(0, noise(2 * UNIT, 5))
        with pytest.raises(DataLostError):
            await engine.flush()
        await rig.drives[2].inject(FaultKind.REATTACH)
        await trio.sleep(2)
        assert await read(engine, 0, 2 * UNIT) == noise(2 * UNIT, 5)


@pytest.mark.parametrize("layout", ["raid6:4+2", "rs:3+3", "2d:2x2", "raid1:3", "hamming:3", "complete:3"])
async def test_scrub_repairs_any_one_corrupt_unit_where_the_code_can_locate_it(layout):
    rig = await make_rig(layout, rows=4)
    async with rig.opened() as engine:
        await fill(engine)
        for member, drive in enumerate(rig.drives):
            intact = drive.data()
            await drive.inject(FaultKind.CORRUPT, UNIT + 512, 1024)
            found = await engine.scrub(Remedy.NONE)
            assert (list(found.mismatched), list(found.culprits), drive.data() == intact) == (
                [(1, 2)],
                [member],
                False,
            )
            found = await engine.scrub(Remedy.LOCATED)
            assert (found.mismatched.total(), found.unrepaired.total(), drive.data()) == (1, 0, intact)
        assert not (await engine.scrub(Remedy.NONE)).mismatched


@pytest.mark.parametrize(("layout", "failed"), [("raid5:3+1", []), ("raid1:2", []), ("raid6:2+2", [3])])
async def test_scrub_does_not_guess_where_the_code_cannot_locate(layout, failed):
    rig = await make_rig(layout)
    async with rig.opened() as engine:
        await fill(engine)
        fail(engine, *failed)
        await rig.drives[1].inject(FaultKind.CORRUPT, 512, 512)
        before = [drive.data() for drive in rig.drives]
        found = await engine.scrub(Remedy.LOCATED)
        assert (found.unlocated.total(), [drive.data() for drive in rig.drives]) == (1, before)
        assert (512, 1024) in list(found.suspect)


async def test_scrub_does_not_blame_a_third_unit_for_two_corrupt_ones():
    rig = await make_rig("raid6:4+2")
    async with rig.opened() as engine:
        await fill(engine)
        for drive in rig.drives[:2]:
            await drive.inject(FaultKind.CORRUPT, 0, 16 * UNIT)
        found = await engine.scrub(Remedy.NONE)
        assert (found.unlocated.total(), found.culprits) == (16, {})


async def test_restored_data_can_be_made_the_truth():
    rig = await make_rig("raid5:4+1")
    async with rig.opened() as engine:
        model = await fill(engine)
        await rig.drives[0].inject(FaultKind.CORRUPT, 0, 512)
        await engine.write(0, model[:512])
        assert (await engine.scrub(Remedy.TRUST_DATA)).mismatched.total() == 1
        fail(engine, 1)
        assert await read(engine) == model


async def test_scrub_finds_dropped_writes_and_latent_bad_sectors():
    rig = await make_rig("raid6:3+2")
    async with rig.opened() as engine:
        await rig.drives[2].inject(FaultKind.DROP_WRITES, 0, 3 * UNIT)
        model = await fill(engine)
        await rig.drives[2].inject(FaultKind.CLEAR)
        await rig.drives[4].inject(FaultKind.BAD_SECTOR, 9 * UNIT, 512)
        found = await engine.scrub(Remedy.LOCATED)
        assert (found.culprits[2].total(), found.unreadable_bytes) == (3, 512)
        await engine.repairs.wait()
        fail(engine, 0, 1)
        assert await read(engine) == model


async def test_scrub_is_throttled_and_sees_no_mismatch_in_live_writes():
    async with (await make_rig("raid5:3+1", rows=64, latency=0.001)).opened(max_rate=64 * 1024) as engine:
        model, started = await fill(engine), trio.current_time()

        async def keep_writing():
            for turn in range(10**6):
                await overwrite(engine, model, turn * 7919 % (len(model) - 9000), 9000, turn)
                await trio.sleep(0.005)

        async with trio.open_nursery() as nursery:
            nursery.start_soon(keep_writing)
            found = await engine.scrub(Remedy.NONE)
            assert trio.current_time() - started == pytest.approx(4, rel=0.05)
            nursery.cancel_scope.cancel()
        assert (found.mismatched.total(), found.checked_bytes) == (0, len(model))


async def test_a_repair_that_the_member_drops_is_not_counted():
    rig = await make_rig("raid6:3+2")
    async with rig.opened() as engine:
        await rig.drives[2].inject(FaultKind.DROP_WRITES, 0, UNIT)
        await fill(engine)
        assert list((await engine.scrub(Remedy.LOCATED)).unrepaired) == [(0, 1)]


async def test_a_member_that_hangs_in_a_durable_write_but_answers_polls_is_failed():
    rig = await make_rig("raid5:2+1")
    async with rig.opened(timeout_seconds=2) as engine:
        await rig.drives[0].inject(FaultKind.SLOW, delay_seconds=3600)
        with trio.fail_after(21):
            await engine.write(0, noise(2 * UNIT))
        assert states(engine)[0] == "failed"


async def test_members_return_however_often_the_array_was_opened_without_them():
    rig = await make_rig("raid5:2+1")
    async with rig.opened() as engine:
        model = await fill(engine)
    for _ in range(80):
        async with rig.opened(rig.drives[:2], force=True):
            pass
    async with rig.opened() as engine:
        assert await read(engine) == model
