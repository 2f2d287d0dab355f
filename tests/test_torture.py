import pytest
from torturer.model import ViolationError
from torturer.plants import PLANTS
from torturer.shapes import REORGANISE
from torturer.trial import STORIES, Trial


@pytest.mark.parametrize("seed", range(3 * len(STORIES)))
def test_no_wrong_byte_and_no_lost_flushed_write(seed):
    trial = Trial(seed)
    trial.run()
    assert trial.tally["reads"] + trial.tally["EIO"] > 0


def test_a_seed_replays_exactly():
    trials = [Trial(18), Trial(19), Trial(18)]
    for trial in trials:
        trial.run()
    assert trials[0].fingerprint == trials[2].fingerprint != trials[1].fingerprint


@pytest.mark.parametrize("bug", PLANTS)
def test_a_planted_bug_is_caught(bug):
    def run_seeds():
        for seed in range(400):
            if bug != "unrecorded-window" or STORIES[seed % len(STORIES)][1] == REORGANISE:
                Trial(seed).run()

    with PLANTS[bug](), pytest.RaisesGroup(ViolationError, flatten_subgroups=True, allow_unwrapped=True):
        run_seeds()
