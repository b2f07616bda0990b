import gymnasium as gym
import numpy as np
import pytest
from oracles import is_monotone, stopping_step, storage_step
from scipy.stats import multivariate_normal

import madp_gym
from agents import BackwardDP
from madp_gym.engine.induction import backward

# From a separate implementation of the same models.
OPTIMA = {
    "R3": 1700.950363,
    "R4": 1680.546413,
    "R5": 1672.786876,
    "R6": 1669.317043,
    "R7": 1667.636383,
    "S1": 2611.795373,
    "S2": 3455.415257,
    "G1": 393.941123,
    "G2": 378.168458,
}


def law_of(problem, t, state, action):
    following, chances = problem.transitions(t, state, action)
    return dict(zip(map(problem.grid.decode, following), chances, strict=True))


@pytest.mark.parametrize("label", OPTIMA)
def test_optimal_values_match_the_reference_and_are_monotone(instance, label):
    problem = instance(label)
    solver = BackwardDP(problem, keep_values=False).learn()
    assert solver.value(0, problem.initial_state) == pytest.approx(OPTIMA[label], abs=1e-6)
    for _, values in backward(problem.dynamics):
        assert is_monotone(values.reshape(problem.grid.shape), problem.grid.directions, 1e-9)


def test_stopping_follows_the_papers_equations(instance):
    problem = instance("R4")
    for state in [
        (0, 3, 0, 9),
        (10,) * 4,
        *problem.grid.sample(np.random.default_rng(0), 20).tolist(),
    ]:
        for action in (0, 1):
            reward, law = stopping_step(state, action)
            assert problem.reward(3, state, action) == pytest.approx(reward)
            assert law_of(problem, 3, state, action) == pytest.approx(dict(law))


@pytest.mark.parametrize("t", [0, 6, 18, 24])
def test_storage_follows_the_papers_equations(instance, t):
    problem, rng = instance("S1"), np.random.default_rng(t)
    for state in problem.grid.sample(rng, 4):
        action = rng.choice(problem.feasible_actions(t, state))
        allocation = [int(word[3:]) for word in problem.action_name(action).split()]
        reward, law = storage_step(t, problem.grid.decode(state), allocation)
        assert problem.reward(t, state, action) == reward
        assert law_of(problem, t, state, action) == pytest.approx(dict(law))


@pytest.mark.parametrize(("label", "mean"), [("S1", 165.4), ("S2", 177.5)])
def test_feasible_sets_have_the_papers_sizes(instance, label, mean):
    problem = instance(label)
    sizes = problem.grid.tabulate(lambda s: problem.dynamics.feasible(0, s).sum(axis=1), int)
    assert (round(sizes.mean(), 1), sizes.max(), problem.n_actions) == (mean, 623, 623)


def test_net_flow_actions_have_the_same_optimum():
    problem = madp_gym.make_problem("EnergyStorage-S1", action_type="net_flow")
    assert problem.n_actions == 11
    assert BackwardDP(problem).learn().value(0, (0,) * 4) == pytest.approx(OPTIMA["S1"], abs=1e-6)


def test_glycemic_noise_is_the_full_correlated_normal():
    problem = madp_gym.make_problem("GlycemicControl-G1", upper=(300, 60, 80, 10))
    state = np.array([150, 25, 25, 3])
    following, chances = problem.transitions(0, state, 2)
    steps = following - state
    assert len(steps) == 47_275 * 3
    covariance = [[100, 1.2, 0.5], [1.2, 16, 0.1], [0.5, 0.1, 25]]
    density = multivariate_normal([-45, -3, 5], covariance).pdf(steps[:, :3])
    expected = density * np.array([0.75, 0.15, 0.1])[steps[:, 3]]
    np.testing.assert_allclose(chances, expected / expected.sum(), rtol=1e-9)


def test_the_largest_instance_numbers_its_states_without_overflow(instance):
    problem = instance("R12")
    following, chances = problem.transitions(0, (9,) * 12, 0)
    assert problem.grid.size == 11**12
    assert len(following) == 6 * 2**11 and chances.sum() == pytest.approx(1)
    assert (following[-1] == 9).all() and following[0].tolist() == [4] + [8] * 11


@pytest.mark.parametrize(
    ("id", "keywords", "error", "words"),
    [
        ("OptimalStopping-R3", {"horizn": 3}, TypeError, "Did you mean 'horizon'"),
        ("OptimalStopping-R3", {"horizon": -1}, ValueError, "horizon must be"),
        ("OptimalStopping-R3", {"revenue": float("nan")}, ValueError, "revenue must be"),
        ("OptimalStopping-R3", {"dimensions": 70}, ValueError, "dimensions must be"),
        ("OptimalStopping-R3", {"obs_type": "image"}, ValueError, "unknown obs_type"),
        ("EnergyStorage-S1", {"capacity": 2.5}, ValueError, "capacity must be"),
        ("EnergyStorage-S1", {"rate": 10**4}, MemoryError, "needs .* of memory"),
        ("EnergyStorage-S1", {"action_type": "flow"}, ValueError, "net_flow"),
        ("GlycemicControl-G1", {"upper": (1, 2, 3, 4)}, ValueError, "must not exceed"),
        ("GlycemicControl-G1", {"treatments": [{}]}, ValueError, "dict with the keys"),
    ],
)
def test_bad_keywords_are_named(id, keywords, error, words):
    with pytest.raises(error, match=words):
        gym.make(id, **keywords)
