"""One contract for every agent, on every application."""

import copy
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

import agents
from agents import API, AVI, KBRL, BackwardDP, FittedMonotoneADP, MonotoneADP, QLearning
from madp_gym import Axis, Move, Problem, ProblemEnv, from_arrays

AGENTS = {
    "dp": (BackwardDP, {}),
    "monotone": (MonotoneADP, {}),
    "points": (MonotoneADP, {"store": "points", "explore": "action"}),
    "post": (MonotoneADP, {"form": "post", "stepsize": "harmonic"}),
    "samples": (MonotoneADP, {"samples": 3}),
    "avi": (AVI, {"initial": 5}),
    "exact-q": (QLearning, {}),
    "sampled-q": (QLearning, {"exact": False}),
    "kbrl": (KBRL, {}),
    "api": (API, {"paths": 40}),
    "fitted": (FittedMonotoneADP, {}),
    "auto": (agents.AutoADP, {}),
}


def everything(agent):
    periods = range(agent.problem.horizon)
    return [agent.value_table(t) for t in periods] + [agent.policy_table(t) for t in periods]


@pytest.mark.parametrize("name", AGENTS)
def test_the_contract(small, name, tmp_path):
    cls, settings = AGENTS[name]
    agent = cls(ProblemEnv(small), seed=1, **settings)
    grid = small.grid
    rng = np.random.default_rng(0)
    assert agent.learn(iterations=150, callback=agents.Evaluate(7, n_paths=2)) is agent

    states, periods = grid.sample(rng, 25), rng.integers(small.horizon, size=25)
    observations = np.column_stack([periods, states])
    actions, memory = agent.predict(observations)
    assert actions.shape == (25,) and memory is None
    scaled = (observations / [small.horizon, *np.subtract(grid.shape, 1)]).astype(np.float32)
    assert agent.predict(scaled)[0].tolist() == actions.tolist()
    for t, state, observation, action in zip(periods, states, observations, actions, strict=True):
        q, feasible = agent.q_values(t, state), small.feasible_actions(t, state)
        assert agent.predict(observation)[0] == action and action in feasible
        assert np.flatnonzero(np.isfinite(q)).tolist() == feasible.tolist()
        assert action == np.argmax(q >= q.max() - 1e-12 * abs(q.max()))
        assert agent.value(t, state) == pytest.approx(agent.value_table(t)[tuple(state)])
        assert q[agent.policy_table(t)[tuple(state)]] == pytest.approx(q.max())
        mask = np.arange(small.n_actions) != action
        if len(feasible) > 1:
            other = agent.predict(observation, action_masks=mask)[0]
            assert other != action and q[other] == pytest.approx(q[mask].max())
    assert agent.value(small.horizon, states[0]) == 0

    agent.save(tmp_path / "agent")
    twins = [
        cls.load(tmp_path / "agent", small),
        agents.load(tmp_path / "agent"),
        copy.deepcopy(agent),
    ]
    twins.append(cls(small, seed=1, **settings).learn(150 * small.horizon))
    for twin in twins:
        np.testing.assert_array_equal(everything(twin), everything(agent))

    # Going on from a file equals never having stopped.
    resumed = twins[0].learn(iterations=250)
    unbroken = cls(small, 1, **settings).learn(iterations=400)
    np.testing.assert_array_equal(everything(resumed), everything(unbroken))
    assert resumed.iterations == (grid.size if cls is BackwardDP else 400)


@pytest.mark.parametrize(
    ("observation", "words"),
    [
        ([0, 1], "of shape"),
        ([[[0, 1, 1]]], "of shape"),
        ([0, 5, 0], "off the grid"),
        ([9, 0, 0], "t runs from 0 to 4"),
        ([0, np.nan, 0], "whole numbers"),
        ((np.zeros(3), {}), "pass its first item"),
    ],
)
def test_bad_observations_are_explained(instance, observation, words):
    with pytest.raises(ValueError, match=words):
        MonotoneADP(instance("stopping")).predict(observation)


@pytest.mark.parametrize(
    ("cls", "settings"),
    [
        (MonotoneADP, {"epsilon": 1.5}),
        (MonotoneADP, {"explore": "states"}),
        (MonotoneADP, {"stepsize": 0}),
        (MonotoneADP, {"stepsize": "harmonic:-1"}),
        (MonotoneADP, {"form": "v"}),
        (MonotoneADP, {"form": "q", "samples": 2}),
        (MonotoneADP, {"store": "sparse"}),
        (MonotoneADP, {"initial": -np.arange(25).reshape(5, 5)}),
        (MonotoneADP, {"initial": np.zeros((5, 5)), "store": "points"}),
        (AVI, {"initial": np.nan}),
        (AVI, {"seed": -1}),
        (QLearning, {"exact": "yes"}),
        (KBRL, {"bandwidth": 0}),
        (API, {"paths": 0}),
        (FittedMonotoneADP, {"ramps": 0}),
    ],
)
def test_bad_hyperparameters_are_refused_at_construction(instance, cls, settings):
    with pytest.raises((TypeError, ValueError), match=f"{list(settings)[-1]}|scale"):
        cls(instance("stopping"), **settings)


@pytest.mark.parametrize("cls", [BackwardDP, AVI, QLearning, KBRL])
def test_a_table_beyond_memory_is_refused_with_its_size(instance, cls):
    with pytest.raises(MemoryError, match=r"needs [\d.]+ TB"):
        cls(instance("R12"))


@given(
    st.lists(st.integers(1, 3), min_size=1, max_size=3), st.integers(1, 3), st.integers(0, 10**6)
)
def test_every_agent_copes_with_any_small_model(shape, horizon, seed):
    rng, n_states = np.random.default_rng(seed), math.prod(shape)
    rewards = rng.normal(size=(n_states, rng.integers(1, 4))) * rng.choice([0, 1, 1e6])
    transitions = rng.dirichlet([0.5] * n_states, rewards.shape)
    layout = {"shape": shape, "monotone": rng.integers(-1, 2, len(shape))}
    layout["layout"] = "state-first"
    problem = from_arrays(
        rewards, transitions, horizon=horizon, discount=0.8, terminal=rewards[:, 0], **layout
    )
    optimum = BackwardDP(problem).learn().value(0, problem.initial_state)
    for cls, options in AGENTS.values():
        agent = copy.deepcopy(cls(problem, **options).learn(iterations=120))
        value = agents.exact_policy_value(agent, problem)
        assert value <= optimum + 1e-9 * abs(optimum)
        if cls is FittedMonotoneADP and not any(layout["monotone"]) and n_states < 5:
            assert value == pytest.approx(optimum)


def sell(t, state, action, event):
    sold = min(state.stock, event[0] * action[0])
    following = state.stock - sold, state.mood + action[1] * event[1]
    return following, sold * (1 + state.mood), event[0] == 2 and action[0] == 2


def textbook(**criterion):
    """Every new form at once: events, tuple actions, interpolation, endings and random starts."""
    return Problem(
        [Axis("stock", range(5), +1), Axis("mood", [0, 0.5, 1], +1, interpolate=True)],
        actions=[(0, 0.3), (1, 0.0), (2, -0.2)],
        step=sell,
        event=(binom(2, 0.5), {1: 0.5, 2: 0.5}),
        ends=lambda t, state, action: state.stock == 0,
        noise=[Move("mood", lambda mood, e: mood * e, {1: 0.8, 0.5: 0.2})],
        start={(4, 0.2): 0.6, (2, 1): 0.4},
        **criterion,
    )


@pytest.mark.filterwarnings("ignore::madp_gym.ConvergenceWarning")
@pytest.mark.parametrize("name", AGENTS)
@pytest.mark.parametrize(
    "criterion",
    [{"horizon": 4, "terminal": lambda s: 0.3 * s.stock}, {"horizon": None, "discount": 0.8}],
    ids=["finite", "discounted"],
)
def test_every_agent_and_scorer_takes_the_textbook_form(name, criterion, tmp_path):
    (cls, settings), problem = AGENTS[name], textbook(**criterion)
    if problem.criterion not in cls.criteria:
        with pytest.raises(ValueError, match="needs .*; use .*PolicyIteration|BackwardDP"):
            cls(problem, **settings)
        return
    agent, optimum = cls(problem, **settings).learn(), agents.solve(problem).value_of()
    value, played = (
        agents.exact_policy_value(agent, problem),
        agents.evaluate_policy(agent, problem),
    )
    assert 0.9 * optimum <= value <= optimum + 1e-9
    assert abs(played.mean - value) < 4 * played.stderr
    assert agent.choose((3, 0.4)) in [problem.action_value(action) for action in range(3)]
    agent.save(tmp_path / "agent")
    twin = agents.load(tmp_path / "agent", textbook(**criterion))
    np.testing.assert_array_equal(twin.policy_table(0), agent.policy_table(0))
