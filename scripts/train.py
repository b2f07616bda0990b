"""Train Monotone-ADP on one instance, and compare its policy with the optimal one."""

import argparse

import gymnasium as gym

import madp_gym
from agents import BackwardDP, MonotoneADP, evaluate_policy, percent_of_optimal


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("id", nargs="?", default="OptimalStopping-R4", choices=madp_gym.IDS)
    parser.add_argument("--iterations", type=int)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    env = gym.make(arguments.id)
    try:
        solver = BackwardDP(env, keep_values=False)
        agent = MonotoneADP(env, arguments.seed)
        agent.learn(iterations=arguments.iterations, progress_bar=True)
    except (ValueError, madp_gym.TooLargeError) as error:
        parser.error(str(error))
    result = evaluate_policy(agent, env)
    optimum = solver.learn().value_of()
    percent = percent_of_optimal(result.mean, optimum)
    print(f"policy value {result}, optimum {optimum:.2f}: {percent:.1f}% of optimal")


if __name__ == "__main__":
    main()
