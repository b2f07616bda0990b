import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from quantecon.markov import DiscreteDP, backward_induction

from agents import BackwardDP, ValueIteration, exact_policy_value
from madp_gym import ConvergenceWarning, ProblemError, from_arrays, from_toy_text


def random_model(n_states, n_actions, seed):
    rng = np.random.default_rng(seed)
    rewards = rng.normal(size=(n_states, n_actions))
    rewards[:, 1:][rng.random((n_states, n_actions - 1)) < 0.3] = -np.inf
    return rng.permuted(rewards, axis=1), rng.dirichlet([0.3] * n_states, (n_states, n_actions))


models = st.builds(random_model, st.integers(1, 12), st.integers(1, 4), st.integers(0, 10**6))


@given(models)
def test_finite_horizons_agree_with_quantecon(model):
    terminal = np.arange(len(model[0]), dtype=float)
    values, actions = backward_induction(DiscreteDP(*model, 0.9), 4, terminal)
    solver = BackwardDP(from_arrays(*model, horizon=4, discount=0.9, terminal=terminal)).learn()
    for t in range(4):
        np.testing.assert_allclose(solver.value_table(t), values[t], atol=1e-10)
        assert solver.policy_table(t).tolist() == actions[t].tolist()


@given(models)
def test_infinite_horizons_agree_with_quantecon_within_the_tolerance(model):
    problem = from_arrays(*model, horizon=None, discount=0.95)
    expected = DiscreteDP(*model, 0.95).solve("policy_iteration").v
    for tolerance in (1e-2, 1e-9):
        solver = ValueIteration(problem, tolerance=tolerance).learn()
        assert np.abs(solver.value_table() - expected).max() <= tolerance
    assert exact_policy_value(solver, problem) == pytest.approx(expected[0], abs=1e-7)


def test_value_iteration_warns_when_it_stops_short():
    model = random_model(9, 3, 0)
    solver = ValueIteration(from_arrays(*model, horizon=None, discount=0.99), max_sweeps=2)
    with pytest.warns(ConvergenceWarning, match="after 2 sweeps"):
        solver.learn()
    error = np.abs(solver.value_table() - DiscreteDP(*model, 0.99).solve().v).max()
    assert not solver.converged and error <= solver.error_bound


@pytest.mark.parametrize(
    "convert",
    [
        lambda p: p.tolist(),
        lambda p: p.astype(np.float32),
        np.asfortranarray,
        scipy.sparse.coo_array,
        lambda p: scipy.sparse.csr_matrix(p.reshape(-1, 6)),
        lambda p: [scipy.sparse.csc_array(p[:, a]) for a in range(3)],
    ],
)
def test_every_form_of_transitions_gives_the_same_problem(convert):
    rewards, transitions = random_model(6, 3, 1)
    expected = backward_induction(DiscreteDP(rewards, transitions, 0.5), 3)[0][0]
    problem = from_arrays(
        rewards.tolist(), convert(transitions), horizon=3, discount=0.5, shape=(2, 3)
    )
    np.testing.assert_allclose(
        BackwardDP(problem).learn().value_table(0).ravel(), expected, atol=1e-6
    )


def test_integer_arrays_are_accepted():
    problem = from_arrays(np.array([[1], [2]]), np.array([[[0, 1]], [[0, 1]]]), horizon=3)
    assert BackwardDP(problem).learn().value_table(0).tolist() == [5, 6]


def test_a_million_sparse_states_take_memory_in_proportion_to_their_entries():
    n = 10**6
    ring = scipy.sparse.eye_array(n, k=1) + scipy.sparse.eye_array(n, k=1 - n)
    BackwardDP(from_arrays([[1]], [[[1]]], horizon=1)).learn()
    tracemalloc.start()
    solver = BackwardDP(from_arrays(np.arange(n)[:, None], ring, horizon=3)).learn()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * n and solver.value(0, [n - 1]) == n - 1 + 0 + 1


@pytest.mark.parametrize(("id", "known"), [("FrozenLake-v1", (0, 0.5420259)), ("Taxi", None)])
def test_toy_text_agrees_with_quantecon(id, known):
    env = gym.make(next(name for name in gym.registry if name.startswith(id)))
    table, n, n_actions = env.unwrapped.P, env.observation_space.n, env.action_space.n
    rewards, transitions = np.zeros((n + 1, n_actions)), np.zeros((n + 1, n_actions, n + 1))
    transitions[n, :, n] = 1
    for s, a in np.ndindex(n, n_actions):
        for p, following, reward, done in table[s][a]:
            rewards[s, a] += p * reward
            transitions[s, a, n if done else following] += p
    values = ValueIteration(from_toy_text(env, horizon=None, discount=0.99)).learn().value_table()
    np.testing.assert_allclose(values, DiscreteDP(rewards, transitions, 0.99).solve().v, atol=1e-7)
    # In Taxi, nothing is earned after the one delivery.
    assert (
        values[known[0]] == pytest.approx(known[1]) if known else values.max() == pytest.approx(20)
    )


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


R, P = np.zeros((3, 2)), np.full((3, 2, 3), 1 / 3)


@pytest.mark.parametrize(
    ("rewards", "transitions", "words"),
    [
        (R, changed(P, (2, 1, 0), 0.5), r"transitions\[2, 1\] .* sums to 1.16"),
        (R, changed(P, (1, 0, 2), -0.1), r"transitions\[1, 0, 2\] is -0.1"),
        (R, changed(P, (1, 0, 2), np.nan), r"transitions\[1, 0, 2\] is nan"),
        (changed(R, (1, 1), np.nan), P, r"rewards\[1, 1\] is nan"),
        (changed(R, 2, -np.inf), P, "state 2 has no feasible action"),
        (R, P.transpose(1, 0, 2), "pymdptoolbox"),
        (R[0], P, r"\[states, actions\]"),
    ],
)
def test_bad_arrays_are_explained(rewards, transitions, words):
    with pytest.raises(ProblemError, match=words):
        from_arrays(rewards, transitions, horizon=2)
