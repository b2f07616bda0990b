"""The bound with endings, random starts and sampled expectations."""

import re

import numpy as np
import pytest

import agents
from agents import AutoADP, optimality_bound
from agents.scoring.expectation import distinct, sampled_action_values
from madp_gym import Axis, Problem, TooLargeError, make_problem


def test_optimal_values_give_the_optimum_on_every_path_despite_ends_and_starts():
    def step(t, state, bet, luck):
        wealth = state.wealth + bet * luck
        return (min(max(wealth, 0), 9),), float(bet * luck), wealth < 0

    problem = Problem(
        [Axis("wealth", range(10))],
        horizon=5,
        actions=range(4),
        step=step,
        event={1: 0.6, -1: 0.4},
        terminal=lambda state: state.wealth**0.5,
        discount=0.9,
        start={(0,): 0.5, (6,): 0.5},
    )
    solution = agents.solve(problem)
    assert optimality_bound(solution, n_paths=30).returns == pytest.approx(solution.value_of())


def test_sampled_action_values_are_unbiased(small, solved):
    states = small.grid.sample(np.random.default_rng(0), 6)
    actions = small.dynamics.random_actions(1, states, range(6))
    keys = np.arange(300)[:, None].repeat(6, axis=1)
    draws = np.array([sampled_action_values(solved(small), 1, states, actions, k, 2) for k in keys])
    gaps = np.abs(draws.mean(axis=0) - solved(small).action_values_at(1, states, actions))
    assert (gaps <= 4 * draws.std(axis=0) / 300**0.5 + 1e-9).all()


def test_sampled_expectations_bound_the_max_call():
    problem = make_problem("MaxCall-D2", horizon=3)
    best = agents.solve(problem).value_of()
    bound = optimality_bound(AutoADP(problem).learn(15_000), samples=200)
    assert best - 3 * bound.stderr <= bound.mean <= 1.05 * best


def test_a_higher_cap_is_advised_only_where_it_helps(instance):
    with pytest.raises(TooLargeError, match="out of reach") as refusal:
        optimality_bound(AutoADP("NetworkRevenue"))
    assert "max_states" not in str(refusal.value)
    solution = agents.solve(instance("R3"))
    with pytest.raises(TooLargeError) as refusal:
        optimality_bound(solution, max_states=5)
    cap = int(re.search(r"max_states=(\d+)", str(refusal.value))[1])
    assert optimality_bound(solution, max_states=cap).mean == pytest.approx(solution.value_of())


@pytest.mark.parametrize("count", [0, 1, 5000])
def test_distinct_keeps_the_first_of_equal_rows(count):
    rows = np.random.default_rng(0).integers(12, size=(count, 3))
    kept, places = distinct(rows)
    assert kept.tolist() == sorted(np.unique(rows, axis=0, return_index=True)[1])
    np.testing.assert_array_equal(rows[kept][places], rows)
