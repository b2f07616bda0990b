import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from listed_models import limit_matrix, listed, sparse_model
from quantecon import MarkovChain

from agents import simulate, solve, state_distribution
from madp_gym import make_problem
from madp_gym.engine.long_run import chain, factoring


@pytest.fixture(params=["dense", "sparse", "krylov", "steps"])
def method(request, monkeypatch):
    if request.param != "dense":
        monkeypatch.setattr(chain, "_FEW_STATES", 0)
        monkeypatch.setattr(factoring, "_DENSE_SPEED", 1e-9)
    if request.param == "krylov":
        monkeypatch.setattr(factoring, "_MOST_FILL", 0)
    if request.param == "steps":
        monkeypatch.setattr(chain, "_MOST_ENTRIES", 0)


def test_the_long_run_is_quantecons_stationary_distribution(method):
    solver = solve(problem := make_problem("LostSales-L2"))
    states = problem.grid.states(np.arange(problem.grid.size))
    matrix = problem.dynamics.matrix(0, states, solver.policy_table().ravel())[1]
    (expected,) = MarkovChain(matrix.toarray()).stationary_distributions
    found = state_distribution(solver, problem)
    assert found.shape == problem.grid.shape and found.ravel() == pytest.approx(expected, abs=1e-11)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([1, 3]), st.sampled_from([0, 0.1]))
def test_periods_classes_and_endings_follow_the_powers_of_the_matrix(method, seed, period, ending):
    rewards, transitions = sparse_model(seed, 9, 1, period=period, ending=ending)
    problem = listed(rewards, transitions, discount=0.9, start={0: 0.25, 4: 0.75})
    first, matrix = np.bincount([0, 4], [0.25, 0.75], 9), transitions[:, 0]
    for t in (0, 1, 7):
        expected = first @ np.linalg.matrix_power(matrix, t)
        assert state_distribution(lambda o: 0, problem, t) == pytest.approx(expected)
    if (expected := first @ limit_matrix(matrix)).any():
        assert state_distribution(lambda o: 0, problem) == pytest.approx(expected, abs=1e-7)
    else:
        with pytest.raises(ValueError, match="every episode .* ends"):
            state_distribution(lambda o: 0, problem)


def test_each_period_follows_the_kernel(small, solved):
    states = small.grid.states(np.arange(small.grid.size))
    expected = state_distribution(solved(small), small, 0).ravel()
    for t in range(small.horizon):
        actions = solved(small).policy_table(t).ravel()
        expected = expected @ small.dynamics.matrix(t, states, actions)[1]
    found = state_distribution(solved(small), small, small.horizon)
    assert found.ravel() == pytest.approx(expected, abs=1e-12)


def test_it_agrees_with_simulation():
    solver = solve(problem := make_problem("LostSales-L2"))
    paths = simulate(solver, problem, 2000, steps=30)
    for t, rows in ((3, paths.t == 3), (None, paths.t >= 20)):
        expected = state_distribution(solver, problem, t).sum(axis=1)
        seen = np.bincount(paths.stock[rows], minlength=len(expected)) / rows.sum()
        assert (np.abs(seen - expected) <= 4 * np.sqrt(expected / 2000)).all()


@pytest.mark.parametrize(
    ("t", "words"), [(None, "give t=, from 0 to 4"), (5, "t must"), (-1, "t ")]
)
def test_a_period_outside_the_horizon_is_refused(instance, t, words):
    with pytest.raises(ValueError, match=words):
        state_distribution(lambda o: 0, instance("stopping"), t)
