"""Scores against each library's own episodes. `.ci/libraries` installs them and runs this."""

import runpy

import gymnasium as gym
import numpy as np
import pytest
import torch

from agents import evaluate_policy, exact_policy_value, simulate
from madp_gym import MaskInObservation

pytestmark = pytest.mark.filterwarnings("error::madp_gym.SlowRulesWarning")
torch.set_num_threads(1)
STORAGE = "EnergyStorage-S1"
SMALLER = {"capacity": 8, "horizon": 10, "max_price": 40}


@pytest.fixture
def script(root):
    return lambda name: runpy.run_path(str(root / "scripts" / f"train_{name}.py"))


def check_scores(policy, env, returns):
    exact, sampled = exact_policy_value(policy, env), evaluate_policy(policy, env, 4000)
    assert abs(np.mean(returns) - exact) < 4 * np.std(returns) / len(returns) ** 0.5
    assert abs(sampled.mean - exact) < 4 * sampled.stderr
    return exact


def test_tianshou(script):
    from tianshou.data import Collector
    from tianshou.env import DummyVectorEnv

    code = script("tianshou")
    env, dqn = code["make_env"](STORAGE, **SMALLER), code["train"](STORAGE, 8000, 0, **SMALLER)
    copies = DummyVectorEnv([lambda: code["make_env"](STORAGE, **SMALLER)] * 20)
    copies.seed(1)
    returns = (
        1000 * Collector(dqn, copies).collect(n_episode=1000, reset_before_collect=True).returns
    )
    value = check_scores(dqn, env, returns)
    assert value == exact_policy_value(dqn.policy, env)
    assert value > exact_policy_value(code["train"](STORAGE, 80, 0, **SMALLER), env)


def test_torchrl(script):
    from torchrl.envs import ExplorationType, GymWrapper, set_exploration_type

    code = script("torchrl")
    env, actor = code["make_env"](STORAGE, **SMALLER), code["train"](STORAGE, 5000, 0, **SMALLER)
    theirs = GymWrapper(code["make_env"](STORAGE, **SMALLER), categorical_action_encoding=True)
    theirs.set_seed(1)
    with torch.no_grad(), set_exploration_type(ExplorationType.DETERMINISTIC):
        steps = theirs.rollout(5000, actor, break_when_any_done=False)
    assert steps["action_mask"].gather(1, steps["action"][:, None]).all()
    value = check_scores(actor, env, steps["next", "reward"].reshape(500, 10).sum(1).numpy())
    assert value > exact_policy_value(code["train"](STORAGE, 0, 0, **SMALLER), env)
    with pytest.raises(TypeError, match="pass the Gymnasium"):
        evaluate_policy(actor, theirs)


@pytest.mark.parametrize("obs_type", ["discrete", "box"])
def test_torchrl_makes_an_environment_by_id_and_reads_its_info(obs_type):
    from torchrl.envs import GymEnv, check_env_specs

    env = GymEnv(STORAGE, obs_type=obs_type).auto_register_info_dict()
    check_env_specs(env)
    steps = env.rollout(25)
    assert steps["next", "repaired"].any() and steps["next", "done"][-1]


def test_torchrls_mask_transform_keeps_random_actions_feasible():
    from torchrl.envs import ActionMask, GymWrapper, TransformedEnv

    masked = MaskInObservation(gym.make(STORAGE, obs_type="box"), "torchrl")
    env = TransformedEnv(GymWrapper(masked).auto_register_info_dict(), ActionMask())
    assert not env.rollout(25)["next", "repaired"].any()


def test_a_ppo_loop_on_make_vec(script):
    code = script("ppo")
    env = code["make_env"](STORAGE, **SMALLER)
    agent = code["train"](env, 30_000, 0)
    normaliser = env.env.env
    normaliser.update_running_mean = False
    raw, returns = gym.wrappers.vector.RecordEpisodeStatistics(normaliser.env), []
    normaliser.env = raw
    for seed in range(0, 2000, env.num_envs):
        seen, _ = env.reset(seed=seed)
        for _ in range(10):
            action = agent({key: torch.tensor(array) for key, array in seen.items()}).mode
            seen, *_, info = env.step(action.numpy())
        returns.extend(info["episode"]["r"])
    assert check_scores(agent, env, returns) > exact_policy_value(code["train"](env, 0, 0), env)


def test_an_rllib_module_is_scored_without_starting_ray():
    import ray
    from ray.rllib.core.rl_module.rl_module import RLModuleSpec
    from ray.rllib.examples.rl_modules.classes.action_masking_rlm import ActionMaskingTorchRLModule

    torch.manual_seed(0)
    env = MaskInObservation(gym.make(STORAGE, obs_type="box", **SMALLER), "rllib")
    module = RLModuleSpec(
        ActionMaskingTorchRLModule,
        observation_space=env.observation_space,
        action_space=env.action_space,
        model_config={"fcnet_hiddens": [16]},
    ).build()
    returns = np.zeros(400)
    for episode in range(len(returns)):
        seen, _ = env.reset(seed=episode)
        for _ in range(10):
            batch = {"obs": {key: torch.tensor(array)[None] for key, array in seen.items()}}
            action = int(module.forward_inference(batch)["action_dist_inputs"].argmax())
            seen, reward, *_, info = env.step(action)
            returns[episode] += reward
            assert not info["repaired"]
    check_scores(module, env, returns)
    assert len(simulate(module, env)) == 10 and not ray.is_initialized()


@pytest.mark.parametrize("name", ["tianshou", "torchrl", "ppo"])
def test_the_scripts_run(script, monkeypatch, capsys, name):
    monkeypatch.setattr("sys.argv", [name, "OptimalStopping-R3", "--timesteps", "400"])
    script(name)["main"]()
    assert "optimum 1700.95" in capsys.readouterr().out
