"""Threads, processes and Ctrl-C."""

import copy
import itertools
import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from agents import API, KBRL, BackwardDP, FittedMonotoneADP, MonotoneADP, evaluate_policy
from madp_gym import Axis, Problem, ProblemEnv
from madp_gym.engine.native.jit import with_cache

SUMMARY = """
import hashlib, agents
for cls in (agents.BackwardDP, agents.FittedMonotoneADP, agents.KBRL, agents.API):
    for id in ("OptimalStopping-R5", "EnergyStorage-S1"):
        agent = cls(id).learn(iterations=500)
        mean = agents.evaluate_policy(agent, id).mean
        print(hashlib.sha256(agent.value_table(1)).hexdigest(), mean)
"""


def test_results_do_not_depend_on_the_number_of_threads(python):
    one, three = (
        python("-c", SUMMARY, env={**os.environ, "MADP_NUM_THREADS": n, "OPENBLAS_NUM_THREADS": n})
        for n in ("1", "3")
    )
    assert one == three and len(one.splitlines()) == 8


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_child_processes_work_after_the_parent_has_solved(instance, solved, method):
    problem = instance("R5")
    solver = solved(problem)
    agent = FittedMonotoneADP(problem).learn(iterations=200)
    env = ProblemEnv(problem)
    env.reset(seed=0)
    with multiprocessing.get_context(method).Pool(1) as pool:
        remote = pool.apply_async(BackwardDP.learn, (BackwardDP(problem, keep_values=False),)).get(
            200
        )
        assert pool.apply(evaluate_policy, (agent, env)) == evaluate_policy(agent, env)
        assert pool.apply(ProblemEnv.step, (env, 0))[0].tolist() == env.step(0)[0].tolist()
    assert (remote.value_table(0) == solver.value_table(0)).all()


def test_threads_may_share_a_problem_and_an_agent(instance):
    problem = instance("S1")
    shared = FittedMonotoneADP(problem).learn(iterations=200)

    def job(seed):
        learner = MonotoneADP(problem, seed).learn(iterations=100)
        solver = BackwardDP(problem, keep_values=False).learn()
        return [
            evaluate_policy(agent, problem, 100, seed).mean for agent in (learner, solver, shared)
        ]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(job, range(4))) == list(map(job, range(4)))


def interrupt(agent, line, **budget):
    """Press Ctrl-C at this many lines into the agents' own code; say if it got that far."""
    lines = itertools.count(1)

    def trace(frame, event, argument):
        if not frame.f_globals["__name__"].startswith("agents."):
            return None
        if event == "line" and next(lines) == line:
            raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        agent.learn(**budget)
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(None)
    return False


@pytest.mark.parametrize(
    ("cls", "settings", "stride"),
    [(MonotoneADP, {}, 1), (FittedMonotoneADP, {}, 3), (API, {"paths": 40}, 1)],
)
def test_ctrl_c_leaves_a_learner_as_if_it_had_been_given_less(instance, cls, settings, stride):
    problem = instance("stopping")
    begun = cls(problem, **settings).learn(iterations=60)
    expected = cls(problem, **settings).learn(iterations=220).value_table(1)
    for line in itertools.count(1, stride):
        agent = copy.deepcopy(begun)
        if not interrupt(agent, line, iterations=160):
            break
        agent.learn(220 * problem.horizon - agent.num_timesteps)
        np.testing.assert_array_equal(agent.value_table(1), expected, f"at line {line}")
    assert line > 50


def test_ctrl_c_leaves_batch_methods_usable(instance, solved):
    problem = instance("R5")
    expected, solver = solved(problem).value_table(0), BackwardDP(problem, keep_values=False)
    assert interrupt(solver, 100)
    with pytest.raises(RuntimeError, match="call learn"):
        solver.predict([0, *problem.initial_state])
    np.testing.assert_array_equal(solver.learn().value_table(0), expected)

    agent = KBRL(problem).learn(iterations=5)
    assert interrupt(agent, 300, iterations=50)
    assert agent.iterations == 5 and np.isfinite(agent.value_table(11)).all()


def test_ctrl_c_passes_through_rules_that_run_in_python():
    calls = itertools.count(1)

    def simulate(t, state, action, rng):
        if next(calls) % 100 == 0 and not is_over.is_set():
            signal.raise_signal(signal.SIGINT)
        return state, action

    is_over = threading.Event()
    problem = Problem([Axis("x", range(2))], horizon=3, actions=2, simulate=simulate)
    agent = MonotoneADP(problem, samples=1, stepsize=1)
    for _ in range(5):
        with pytest.raises(KeyboardInterrupt):
            agent.learn(iterations=10**9)
    is_over.set()
    assert agent.learn(iterations=50).value(0, [0]) == 3


def test_ctrl_c_while_compiling_is_not_lost():
    class Finaliser:
        def __del__(self):  # llvmlite has many, and Python drops what they raise
            signal.raise_signal(signal.SIGINT)

    def compile_(cache):
        Finaliser()
        numba.njit("int64(int64)")(lambda x: x)
        pytest.fail("the compiler went on after Ctrl-C")

    with pytest.raises(KeyboardInterrupt):
        with_cache(compile_)
