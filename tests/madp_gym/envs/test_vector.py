import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from madp_gym import ProblemEnv, ProblemVectorEnv


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("obs_type", ["discrete", "box"])
def test_it_behaves_like_gymnasiums_vector_of_single_environments(small, mode, obs_type):
    ours = ProblemVectorEnv(small, 3, obs_type, autoreset_mode=mode)
    theirs = SyncVectorEnv([lambda: ProblemEnv(small, obs_type)] * 3, autoreset_mode=mode)
    np.testing.assert_equal(ours.reset(seed=5), theirs.reset(seed=5))
    ours.action_space.seed(0)
    for _ in range(small.horizon + (mode is AutoresetMode.NEXT_STEP)):
        actions = ours.action_space.sample()
        mine, expected = ours.step(actions), theirs.step(actions)
        for result in (mine, expected):
            result[4]["final_obs"] = list(result[4].get("final_obs", ()))
        np.testing.assert_equal(mine, expected)
        assert mine[0] in ours.observation_space
        assert (ours.action_masks() == mine[4]["action_mask"]).all()


def test_make_vec_uses_it_and_passes_keywords():
    env = gym.make_vec(
        "OptimalStopping-R3", 4, obs_type="box", horizon=7, autoreset_mode="SameStep"
    )
    assert isinstance(env, ProblemVectorEnv) and env.problem.horizon == 7
    assert env.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP


def test_without_autoreset_the_caller_resets_finished_copies(instance):
    env = ProblemVectorEnv(instance("stopping"), 2, autoreset_mode=AutoresetMode.DISABLED)
    env.reset(seed=0)
    env.reset(options={"t": 3, "reset_mask": np.array([False, True])})
    assert env.step([0, 0])[2].tolist() == [False, True]
    with pytest.raises(gym.error.ResetNeeded, match="episode 1 has ended"):
        env.step([0, 0])
    assert env.reset(options={"reset_mask": np.array([False, True])})[0][:, 0].tolist() == [1, 0]


def test_bad_actions_are_refused_and_a_pickled_copy_goes_on(instance):
    env = ProblemVectorEnv(instance("stopping"), 2, render_mode="ansi")
    env.reset(seed=0)
    twin = pickle.loads(pickle.dumps(env))
    for actions in ([0], [0, 2], [0, -1], [0, np.nan]):
        with pytest.raises(ValueError, match="action"):
            env.step(actions)
    for _ in range(9):
        np.testing.assert_equal(env.step([0, 0]), twin.step([0, 0]))
    assert env.render() == twin.render()
