import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from madp_gym import MaskInObservation, ProblemEnv, ProblemVectorEnv, VectorMaskInObservation


@pytest.mark.filterwarnings("ignore:.*unwrapped", "ignore:.*spec")
@pytest.mark.parametrize(
    ("library", "keys", "dtype"),
    [
        ("tianshou", ("obs", "mask"), bool),
        ("torchrl", ("observation", "action_mask"), bool),
        ("cleanrl", ("observation", "action_mask"), bool),
        ("rllib", ("observations", "action_mask"), np.float32),
    ],
)
def test_each_library_finds_the_mask_under_its_keys(instance, library, keys, dtype):
    env = MaskInObservation(ProblemEnv(instance("storage"), "box"), library)
    check_env(env)
    env.reset(seed=0)
    seen = env.step(3)[0]
    assert set(seen) == set(keys) and seen[keys[1]].dtype == dtype
    np.testing.assert_equal(seen[keys[1]], env.unwrapped.action_masks())


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("is_ours", [True, False])
def test_the_vector_wrapper_gives_each_copy_the_mask_of_its_state(instance, mode, is_ours):
    problem = instance("storage")
    inner = gym.vector.SyncVectorEnv([lambda: ProblemEnv(problem)] * 3, autoreset_mode=mode)
    inner = ProblemVectorEnv(problem, 3, autoreset_mode=mode) if is_ours else inner
    env = VectorMaskInObservation(inner, "tianshou")
    shown = [env.reset(seed=0)[0], env.step(np.array([3, 5, 11]))[0]]
    seen, info = env.reset(options={"reset_mask": np.array([True, False, False])})
    assert info["_action_mask"].tolist() == info["_repaired"].tolist() == [True, False, False]
    for _ in range(3):
        shown.append(seen)
        seen, *_, info = env.step(np.array([3, 5, 11]))
    assert all(each in env.observation_space for each in shown)
    pairs = [pair for each in shown for pair in zip(each["obs"], each["mask"], strict=True)]
    pairs += [(last["obs"], last["mask"]) for last in info.get("final_obs", []) if last]
    assert len(pairs) == 15 + 2 * (mode == "SameStep")
    for (t, *state), mask in pairs:
        assert np.flatnonzero(mask).tolist() == problem.feasible_actions(min(t, 3), state).tolist()


def test_info_holds_numpy_values_that_batch_well(instance):
    env = ProblemEnv(instance("storage"))
    assert all(hasattr(value, "dtype") for value in env.reset()[1].values())
    assert gym.vector.SyncVectorEnv([lambda: env]).reset()[1]["repaired"].dtype == bool


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="Did you mean 'rllib'"):
        MaskInObservation(gym.make("EnergyStorage-S1"), "RLlib")
    with pytest.raises(TypeError, match="VectorMaskInObservation"):
        MaskInObservation(gym.make_vec("EnergyStorage-S1"), "rllib")
    with pytest.raises(ValueError, match="action_mask"):
        MaskInObservation(gym.make("FrozenLake-v1"), "rllib").reset()
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        gym.make("EnergyStorage-S1", frameskip=1)
