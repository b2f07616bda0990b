import numpy as np
import pytest

from madp_gym import Axis, Problem, Shift, check_problem


def walk(**changes):
    arguments = {
        "axes": [Axis("x", range(6), +1)],
        "reward": lambda t, s, a: s[0],
        "noise": [Shift("x", [-1, 1], [0.5, 0.5])],
    } | changes
    return Problem(horizon=3, actions=2, compile=False, **arguments)


def test_the_applications_pass(small):
    report = check_problem(small)
    assert report and report.exact and report.monotone
    assert tuple(report.suggested_directions.values()) == small.grid.directions


def test_inventory_is_found_not_monotone(example):
    report = check_problem(example("inventory")["problem"])
    (found,) = report.counterexamples
    assert not report and report.suggested_directions == {"stock": 0}
    assert (found.t, found.worse_state, found.better_state) == (2, {"stock": 2}, {"stock": 3})
    assert (found.worse_value, found.better_value) == pytest.approx((6, 5))


def test_an_infinite_horizon_is_checked_and_directions_are_suggested(example):
    report = check_problem(example("job_search")["problem"])
    assert report.ok and report.suggested_directions == {"wage": 1, "employed": -1}


def test_a_grid_beyond_memory_is_checked_on_sampled_pairs(instance):
    assert (report := check_problem(instance("R10"), samples=50)).ok and not report.exact
    axes = [Axis("x", range(10**5), +1), Axis("debt", range(100, 10**5), +1)]
    report = check_problem(walk(axes=axes, reward=lambda t, s, a: s[0] - s[1]), samples=20)
    (found,) = report.counterexamples
    assert found.better_state["debt"] == found.worse_state["debt"] + 1
    assert report.suggested_directions == {"x": 1, "debt": -1}


@pytest.mark.parametrize(
    ("up", "jump", "pay", "words"),
    [
        (0.5, 1, 0, None),
        (0.7, 1, 0, "other probabilities"),
        (0.5, 2, 0, "rules out"),
        (0.5, 1, 1, "pays"),
    ],
)
def test_a_simulator_is_compared_with_the_kernel(up, jump, pay, words):
    def simulate(t, state, action, rng):
        return min(max(state[0] + (jump if rng.random() < up else -1), 0), 5), state[0] + pay

    errors = check_problem(walk(simulate=simulate)).errors
    assert words in errors[0] if words else not errors


def test_a_simulator_alone_is_checked_for_monotonicity():
    def simulate(t, state, action, rng):
        return np.clip(state[0] + rng.normal(), 0, 5), rng.normal() - state[0]

    report = check_problem(walk(reward=None, noise=(), simulate=simulate))
    assert not report.monotone and report.suggested_directions == {"x": -1}


def test_faults_are_reported_rather_than_raised():
    report = check_problem(walk(post_state=lambda t, s, a: s[0] + a))
    assert not report.monotone and "x=6 is off the grid" in str(report)
    report = check_problem(walk(reward=lambda t, s, a: s[0] + a, candidates=lambda t, s: [0]))
    assert "candidates omits action 1" in report.errors[0]
