"""Pictures and tables show what really happens, under the right names."""

import csv

import gymnasium as gym
import numpy as np

import agents
from madp_gym import Axis, Problem, ProblemEnv


def test_a_forced_replacement_is_shown_as_one(instance, solved, tmp_path):
    problem = instance("stopping")
    agents.export_csv(solved(problem), tmp_path / "policy.csv", t=0)
    rows = list(csv.DictReader((tmp_path / "policy.csv").read_text().splitlines()))
    assert {row["action_name"] for row in rows if row["X"] == "0"} == {"replace"}
    line = agents.plot_slices(solved(problem), axes=["X"]).axes[1].lines[0]
    assert line.get_ydata()[0] == 1
    env = ProblemEnv(problem, render_mode="ansi")
    env.reset(options={"state": (0, 2)})
    env.step(0)
    assert "replace" in env.render() and "keep" not in env.render()


def test_only_estimates_are_called_estimated(instance, solved):
    problem = instance("stopping")
    titles = [
        agents.plot_slices(a).axes[0].get_title() for a in (solved(problem), agents.AVI(problem))
    ]
    assert titles == ["value", "estimated value"]


def test_many_actions_are_drawn_by_their_amounts(instance, solved):
    figure = agents.plot_slices(solved(instance("storage")), axes=["R", "D"])
    assert [panel.get_title() for panel in figure.axes[:5]] == ["value", "ed", "rd", "er", "rm"]
    problem = Problem(
        [Axis("x", range(5))], horizon=1, actions=[2.5, -1.0], reward=lambda t, s, a: a * (s.x - 2)
    )
    line = agents.plot_slices(agents.solve(problem)).axes[1].lines[0]
    assert line.get_ydata().tolist() == [-1, -1, 2.5, 2.5, 2.5]


def test_a_frame_depends_on_its_own_episode_alone():
    env = gym.make("LostSales-L2", render_mode="rgb_array")

    def frame(seed, steps):
        env.reset(seed=seed)
        for _ in range(steps):
            env.step(5)
        return env.render()

    first, *others, again = frame(0, 3), frame(1, 9), frame(0, 0), frame(1, 30), frame(0, 3)
    assert np.array_equal(first, again) and not any(
        np.array_equal(first, other) for other in others
    )
