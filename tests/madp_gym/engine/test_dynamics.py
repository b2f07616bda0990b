"""The interface for algorithms: its ways of asking agree, and it checks what it is given."""

import numpy as np
import pytest

from madp_gym import Axis, AxisMatrix, Problem, Stencil


def queues(path):
    return Problem(
        [Axis("a", range(4)), Axis("b", range(3)), Axis("c", range(2))],
        horizon=2,
        actions=3,
        reward=lambda t, s, a: s[0] * a - s[1] + t,
        post_state=lambda t, s, a: (s[0] - a, s[1], s[2]),
        feasible=lambda t, s, a: a <= s[0],
        ends=lambda t, s, a: a == 2 and s[2] == 1,
        noise={
            0: [Stencil(["b", "a"], [[0, 1], [-1, 2]], [[0.1, 0.2], [0.3, 0.4]])],
            1: [AxisMatrix("c", [[0.5, 0.5], [0.9, 0.1]])],
        },
        discount=0.5,
        compile=path != "python",
    )


def test_its_ways_of_asking_agree(path):
    dynamics = queues(path).dynamics
    grid, table = dynamics.grid, np.random.default_rng(0).normal(size=24)
    states = grid.states(range(24))
    rows, actions = dynamics.candidates(1, states)
    listed = dynamics.successors(1, states[rows], actions)
    means = np.bincount(
        listed.rows, listed.probabilities * table[grid.number(listed.states)], len(rows)
    )
    rewards, matrix = dynamics.matrix(1, states[rows], actions)
    np.testing.assert_allclose(matrix @ table, means, atol=1e-14)
    values, policy = np.empty(24), np.empty(24, dynamics.policy_dtype)
    dynamics.sweeper().optimal(1, table, values, policy)
    for following in (table, lambda batch: table[grid.number(batch)]):
        found = dynamics.action_values(1, states[rows], actions, following)
        np.testing.assert_allclose(found, rewards + 0.5 * means, atol=1e-14)
        best, chosen = dynamics.back_up(1, states, following)
        np.testing.assert_allclose(best, values, atol=1e-14)
        assert chosen.tolist() == policy.tolist()

    keys = np.arange(len(rows))
    step, decided = (
        dynamics.sample(1, states[rows], actions, keys),
        dynamics.decide(1, states[rows], actions),
    )
    assert np.flatnonzero(~step.ended).tolist() == decided.rows.tolist()
    moved = dynamics.add_noise(1, decided.states, actions[decided.rows], keys[decided.rows])
    assert moved.tolist() == step.states[~step.ended].tolist()
    assert dynamics.back_up(1, states[:0], table)[0].shape == (0,)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda d: d.feasible(0, [[4, 0, 0]]), "off the grid"),
        (lambda d: d.feasible(0, [[-1, 0, 0]]), "off the grid"),
        (lambda d: d.feasible(0, [0, 0, 0]), "one row for each state"),
        (lambda d: d.feasible(2, [[0, 0, 0]]), "t must be"),
        (lambda d: d.sample(0, [[0, 0, 0]], [3], [0]), "from 0 to 2"),
        (lambda d: d.sample(0, [[0, 0, 0]], [1], [0]), "infeasible"),
        (lambda d: d.sample(0, [[0, 0, 0]], [0], []), "keys needs one"),
        (lambda d: d.back_up(0, [[0, 0, 0]], np.zeros(23)), "has shape"),
        (lambda d: d.back_up(0, [[0, 0, 0]], lambda s: 0.0), "one value for each"),
        (lambda d: d.back_up(0, [[0, 0, 0]], np.full(24, np.nan)), "NaN"),
        (lambda d: d.sweeper().optimal(0, *np.zeros((3, 24))), "policy must be"),
        (lambda d: d.sweeper().follow(0, *np.zeros((2, 24)), np.full(24, 3, "u1")), "0 to 2"),
    ],
)
def test_bad_arguments_are_explained(ask, words):
    with pytest.raises(ValueError, match=words):
        ask(queues("table").dynamics)
