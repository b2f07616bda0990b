import copy

import numpy as np
import pytest

import agents
from agents import CustomAgent


class Sweeps(CustomAgent):
    def __init__(self, env, seed=0, batch=60):
        super().__init__(env, seed, batch=batch)
        self.batch, self.visits = batch, 0
        self.values = np.zeros((self.problem.periods, self.problem.grid.size))

    def estimate(self, t, states):
        return self.values[t, self.problem.grid.number(states)]

    def iterate(self, rng):
        for t in reversed(range(self.problem.periods)):
            states = self.problem.grid.sample(rng, self.batch)
            self.values[t, self.problem.grid.number(states)] = self.back_up(t, states)[0]
            self.visits += 1


class Threshold(CustomAgent):
    level = 0

    def act(self, t, states):
        return states[:, 0] <= self.level

    def iterate(self, rng):
        self.level += 1


def test_it_gets_the_whole_interface(instance, solved, tmp_path):
    problem = instance("stopping")
    agent = Sweeps(problem, batch=50).learn(iterations=10, callback=agents.Evaluate(5, exact=True))
    optimum = solved(problem).value(0, problem.initial_state)
    assert agent.learning_curve[-1].value == pytest.approx(optimum)
    assert agents.optimality_bound(agent, n_paths=5).mean == pytest.approx(optimum)
    assert agents.evaluate_policy(agent, problem) == agents.evaluate_policy(
        solved(problem), problem
    )
    assert agent.predict([1, 1, 0])[0] == solved(problem).predict([1, 1, 0])[0]
    np.testing.assert_allclose(agent.q_values(1, [2, 2]), solved(problem).q_values(1, [2, 2]))

    Sweeps(problem, 3, batch=2).learn(7).save(tmp_path / "agent")
    resumed, unbroken = agents.load(tmp_path / "agent").learn(9), Sweeps(problem, 3, 2).learn(16)
    np.testing.assert_equal(resumed.get_state(), unbroken.get_state())
    assert resumed.visits == 16 and resumed.settings == {"batch": 2}


def test_a_policy_without_values_is_scored_and_copied(instance):
    agent = copy.deepcopy(Threshold(instance("R3")).learn(iterations=5))
    assert agents.exact_policy_value(agent, agent.problem) == pytest.approx(0.965 * 1701, rel=1e-3)
    with pytest.raises(NotImplementedError, match="define estimate"):
        agent.value(0, [0, 0, 0])


def test_state_that_a_file_would_lose_is_an_error(instance, tmp_path):
    class Listed(Sweeps):
        def __init__(self, env, seed=0, batch=60):
            super().__init__(env, seed, batch)
            self.offsets = {"all": 0.0}

        def estimate(self, t, states):
            return super().estimate(t, states) + self.offsets["all"]

    agent = Listed(instance("stopping"))
    agent.offsets["all"] = 1.0
    with pytest.raises(ValueError, match="leaves out offsets; define get_state"):
        agent.save(tmp_path / "agent")


@pytest.mark.parametrize(("result", "words"), [(0.0, "for each of its"), ([np.nan], "finite")])
def test_bad_estimates_are_explained(instance, result, words):
    class Bad(Sweeps):
        def estimate(self, t, states):
            return result

    with pytest.raises(ValueError, match=words):
        Bad(instance("stopping")).value(0, [0, 0])
