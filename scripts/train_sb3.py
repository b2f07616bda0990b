"""Train a Stable-Baselines3 model on one instance, and see how close to optimal it gets."""

import argparse
from typing import Any

import gymnasium as gym
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

import madp_gym
from agents import exact_policy_value, percent_of_optimal
from agents.sb3 import OptimalityCallback, SB3VecEnv

# Episodes are finite and the observation holds t, so nothing is discounted.
_PPO = {"gamma": 1.0, "gae_lambda": 0.9, "n_steps": 50, "batch_size": 400, "learning_rate": 1e-3}
_DQN = {
    "gamma": 1.0,
    "learning_rate": 1e-3,
    "batch_size": 256,
    "train_freq": 1,
    "gradient_steps": 2,
    "target_update_interval": 2000,
    "exploration_fraction": 0.3,
}
ALGORITHMS: dict[str, tuple[Any, dict[str, Any]]] = {
    "ppo": (PPO, {**_PPO, "ent_coef": 0.01}),
    "maskable-ppo": (MaskablePPO, {**_PPO, "ent_coef": 0.01}),
    "dqn": (DQN, _DQN),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("id", nargs="?", default="OptimalStopping-R3", choices=madp_gym.IDS)
    parser.add_argument("--algorithm", default="ppo", choices=ALGORITHMS)
    parser.add_argument("--timesteps", type=int, default=200_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--exact", action="store_true", help="value the last policy exactly")
    arguments = parser.parse_args()

    torch.set_num_threads(1)  # the networks are too small to gain from more
    keywords: dict[str, Any] = {"action_type": "net_flow"} if "Storage" in arguments.id else {}
    env = gym.make(arguments.id, obs_type="box", **keywords)
    # Rewards run to the thousands, which the networks cannot fit unscaled.
    copies = VecNormalize(VecMonitor(SB3VecEnv(env, n_envs=32)), norm_obs=False, gamma=1.0)
    algorithm, settings = ALGORITHMS[arguments.algorithm]
    model = algorithm("MlpPolicy", copies, seed=arguments.seed, device="cpu", **settings)
    scores = OptimalityCallback(env, every=max(arguments.timesteps // 10, 1))
    model.learn(arguments.timesteps, callback=scores)

    optimum, last = scores.optimum or 0.0, scores.learning_curve[-1]
    for point in scores.learning_curve:
        percent = percent_of_optimal(point.value, optimum)
        print(f"{point.iterations:>8,} episodes {point.seconds:>6.1f} s {percent:>6.1f}%")
    value = exact_policy_value(model, env) if arguments.exact else last.value
    spread = "" if arguments.exact else f" +- {last.stderr:.2f}"
    percent = percent_of_optimal(value, optimum)
    print(f"policy value {value:.2f}{spread}, optimum {optimum:.2f}: {percent:.1f}% of optimal")


if __name__ == "__main__":
    main()
