"""Train Tianshou's DQN with action masks, and see how close to optimal it gets."""

import argparse
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm.modelfree.dqn import DQN, DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

import madp_gym
from agents import evaluate_policy, percent_of_optimal, solve

N_ENVS = 8


def make_env(id: str, **keywords: Any) -> gym.Env[Any, Any]:
    keywords |= {"action_type": "net_flow"} if "Storage" in id else {}
    env = madp_gym.MaskInObservation(gym.make(id, obs_type="box", **keywords), "tianshou")
    # Rewards run to the thousands, which the network cannot fit unscaled. Scores ignore this.
    return gym.wrappers.TransformReward(env, lambda reward: float(reward) / 1000)


def train(id: str, timesteps: int, seed: int, **keywords: Any) -> DQN:
    np.random.seed(seed)
    torch.manual_seed(seed)
    env: Any = make_env(id, **keywords)
    copies = DummyVectorEnv([lambda: make_env(id, **keywords)] * N_ENVS)
    copies.seed(seed)
    network = Net(
        state_shape=env.observation_space["obs"].shape,
        action_shape=int(env.action_space.n),
        hidden_sizes=[64, 64],
    )
    policy = DiscreteQLearningPolicy(model=network, action_space=env.action_space, eps_training=0.3)
    dqn = DQN(policy=policy, optim=AdamOptimizerFactory(lr=1e-3), gamma=1.0, target_update_freq=100)
    dqn.run_training(
        OffPolicyTrainerParams(
            training_collector=Collector(
                dqn, copies, VectorReplayBuffer(50_000, N_ENVS), exploration_noise=True
            ),
            max_epochs=1,
            epoch_num_steps=timesteps,
            collection_step_num_env_steps=10 * N_ENVS,
            update_step_num_gradient_steps_per_sample=0.1,
            batch_size=128,
            show_progress=False,
            verbose=False,
        )
    )
    return dqn


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("id", nargs="?", default="EnergyStorage-S1", choices=madp_gym.IDS)
    parser.add_argument("--timesteps", type=int, default=40_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    torch.set_num_threads(1)  # the networks are too small to gain from more
    dqn, env = train(arguments.id, arguments.timesteps, arguments.seed), make_env(arguments.id)
    result = evaluate_policy(dqn, env, 10_000)
    optimum = solve(env).value_of()
    percent = percent_of_optimal(result.mean, optimum)
    print(f"policy value {result}, optimum {optimum:.2f}: {percent:.1f}% of optimal")


if __name__ == "__main__":
    main()
