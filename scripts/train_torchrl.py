"""Train TorchRL's PPO with action masks, and see how close to optimal it gets."""

import argparse
from typing import Any

import gymnasium as gym
import torch
from tensordict.nn import TensorDictModule
from torchrl.envs import (
    ExplorationType,
    GymWrapper,
    RewardScaling,
    TransformedEnv,
    set_exploration_type,
)
from torchrl.modules import MLP, MaskedCategorical, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

import madp_gym
from agents import evaluate_policy, percent_of_optimal, solve

BATCH, MINIBATCH, EPOCHS = 1000, 250, 8


def make_env(id: str, **keywords: Any) -> gym.Env[Any, Any]:
    keywords |= {"action_type": "net_flow"} if "Storage" in id else {}
    return madp_gym.MaskInObservation(gym.make(id, obs_type="box", **keywords), "torchrl")


def train(id: str, timesteps: int, seed: int, **keywords: Any) -> ProbabilisticActor:
    torch.manual_seed(seed)
    wrapped = GymWrapper(make_env(id, **keywords), categorical_action_encoding=True)
    # Rewards run to the thousands, which the networks cannot fit unscaled.
    env = TransformedEnv(wrapped, RewardScaling(0, 1e-3))
    env.set_seed(seed)
    width, n_actions = env.observation_spec["observation"].shape[-1], env.action_spec.n
    actor = ProbabilisticActor(
        TensorDictModule(MLP(width, n_actions, num_cells=[64, 64]), ["observation"], ["logits"]),
        in_keys={"logits": "logits", "mask": "action_mask"},
        distribution_class=MaskedCategorical,
        return_log_prob=True,
    )
    critic = ValueOperator(MLP(width, 1, num_cells=[64, 64]))
    advantage = GAE(gamma=1.0, lmbda=0.8, value_network=critic, average_gae=True)
    loss = ClipPPOLoss(actor, critic)
    optimiser = torch.optim.Adam(loss.parameters(), lr=2e-3)
    for _ in range(-(-timesteps // BATCH)):
        with torch.no_grad(), set_exploration_type(ExplorationType.RANDOM):
            steps = advantage(env.rollout(BATCH, actor, break_when_any_done=False))
        for _ in range(EPOCHS):
            for rows in torch.randperm(BATCH).split(MINIBATCH):
                terms = loss(steps[rows])
                optimiser.zero_grad()
                (terms["loss_objective"] + terms["loss_critic"] + terms["loss_entropy"]).backward()
                optimiser.step()
    return actor


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("id", nargs="?", default="EnergyStorage-S1", choices=madp_gym.IDS)
    parser.add_argument("--timesteps", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    torch.set_num_threads(1)  # the networks are too small to gain from more
    actor, env = train(arguments.id, arguments.timesteps, arguments.seed), make_env(arguments.id)
    result = evaluate_policy(actor, env, 10_000)
    optimum = solve(env).value_of()
    percent = percent_of_optimal(result.mean, optimum)
    print(f"policy value {result}, optimum {optimum:.2f}: {percent:.1f}% of optimal")


if __name__ == "__main__":
    main()
