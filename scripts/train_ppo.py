"""Train PPO on `gym.make_vec` in one plain loop, as CleanRL does, and score it."""

import argparse
from typing import Any

import gymnasium as gym
import torch
from torch import Tensor, nn
from torch.distributions import Categorical

import madp_gym
from agents import evaluate_policy, percent_of_optimal, solve

N_ENVS, STEPS, MINIBATCH, EPOCHS = 64, 26, 400, 8
LAMBDA, CLIP, ENTROPY = 0.8, 0.2, 0.01


def make_env(id: str, **keywords: Any) -> gym.vector.VectorEnv[Any, Any, Any]:
    keywords |= {"action_type": "net_flow"} if "Storage" in id else {}
    env: Any = gym.make_vec(id, N_ENVS, obs_type="box", **keywords)
    env = gym.wrappers.vector.NormalizeObservation(env)
    env = gym.wrappers.vector.NormalizeReward(env, gamma=1.0)
    return madp_gym.VectorMaskInObservation(env, "cleanrl")


def layers(inputs: int, outputs: int) -> nn.Module:
    hidden = nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh()
    return nn.Sequential(*hidden, nn.Linear(64, outputs))


class Agent(nn.Module):
    def __init__(self, width: int, n_actions: int) -> None:
        super().__init__()
        self.actor, self.critic = layers(width, n_actions), layers(width, 1)

    def forward(self, seen: dict[str, Tensor]) -> Categorical:
        logits = self.actor(seen["observation"])
        return Categorical(logits=logits.masked_fill(~seen["action_mask"], -1e9))

    def value(self, seen: dict[str, Tensor]) -> Tensor:
        return self.critic(seen["observation"]).squeeze(-1)


def train(env: Any, timesteps: int, seed: int) -> Agent:
    torch.manual_seed(seed)
    agent = Agent(env.single_observation_space["observation"].shape[0], env.single_action_space.n)
    optimiser = torch.optim.Adam(agent.parameters(), lr=2e-3)
    observations, _ = env.reset(seed=seed)
    is_over = torch.zeros(N_ENVS, dtype=torch.bool)
    for _ in range(-(-timesteps // (N_ENVS * STEPS))):
        with torch.no_grad():
            rows = []
            for _ in range(STEPS):
                row = {key: torch.tensor(array) for key, array in observations.items()}
                choice = agent(row)
                action = choice.sample()
                observations, reward, terminated, truncated, _ = env.step(action.numpy())
                following = agent.value({"observation": torch.tensor(observations["observation"])})
                row["action"], row["log_prob"] = action, choice.log_prob(action)
                row["value"] = agent.value(row)
                target = torch.tensor(reward).float() + following * torch.tensor(~terminated)
                row["advantage"] = target - row["value"]
                # The step after an episode's last only resets it, and is not learned from.
                row["is_real"], is_over = ~is_over, torch.tensor(terminated | truncated)
                rows.append(row)
            for row, later in zip(rows[-2::-1], rows[:0:-1], strict=True):
                row["advantage"] += LAMBDA * later["advantage"] * later["is_real"]
            real = torch.cat([row["is_real"] for row in rows])
            batch = {key: torch.cat([row[key] for row in rows])[real] for key in rows[0]}
        batch["return"], gains = batch["value"] + batch["advantage"], batch["advantage"]
        batch["advantage"] = (gains - gains.mean()) / (gains.std() + 1e-8)
        for _ in range(EPOCHS):
            for chosen in torch.randperm(len(gains)).split(MINIBATCH):
                part = {key: column[chosen] for key, column in batch.items()}
                choice = agent(part)
                ratio = (choice.log_prob(part["action"]) - part["log_prob"]).exp()
                clipped = ratio.clamp(1 - CLIP, 1 + CLIP)
                gain = torch.min(ratio * part["advantage"], clipped * part["advantage"])
                error = (agent.value(part) - part["return"]) ** 2
                optimiser.zero_grad()
                (error / 2 - gain - ENTROPY * choice.entropy()).mean().backward()
                optimiser.step()
    return agent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("id", nargs="?", default="EnergyStorage-S1", choices=madp_gym.IDS)
    parser.add_argument("--timesteps", type=int, default=200_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    torch.set_num_threads(1)  # the networks are too small to gain from more
    env = make_env(arguments.id)
    agent = train(env, arguments.timesteps, arguments.seed)
    result = evaluate_policy(agent, env, 10_000)
    optimum = solve(env).value_of()
    percent = percent_of_optimal(result.mean, optimum)
    print(f"policy value {result}, optimum {optimum:.2f}: {percent:.1f}% of optimal")


if __name__ == "__main__":
    main()
