"""Other exact solvers on the same models. Building their matrices is not counted."""

import importlib.util
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

from agents import BackwardDP
from benchmarks.harness import (
    Row,
    duration,
    in_new_process,
    instance,
    seconds,
    solve_seconds,
    versus,
)

Solver = Callable[[], float]


def _quantecon(label: str) -> Solver:
    from quantecon.markov import DiscreteDP, backward_induction

    problem = instance(label)
    rewards, matrix, states, actions = problem.to_sparse(0)
    model = DiscreteDP(rewards, matrix, 1.0, states, actions)
    return lambda: backward_induction(model, problem.horizon)[0][0, -1]


def _mdptoolbox(label: str) -> Solver:
    import mdptoolbox.mdp

    problem = instance(label)
    rewards, matrix, _, _ = problem.to_sparse(0)
    # Its check of the input makes sparse matrices dense, which no large model survives.
    with mock.patch("mdptoolbox.util.check"), mock.patch("builtins.print"):
        by_action = [matrix[0::2], matrix[1::2]]
        model = mdptoolbox.mdp.FiniteHorizon(by_action, rewards.reshape(-1, 2), 1, problem.horizon)

    def solve() -> float:
        model.run()
        return model.V[-1, 0]

    return solve


def _mdpax(label: str) -> Solver:
    os.environ["JAX_PLATFORMS"] = "cpu"
    from benchmarks.mdpax_stopping import sweeps

    return sweeps(int(label[1:]), 25)


def _madp_gym(label: str) -> Solver:
    problem = instance(label)
    return lambda: BackwardDP(problem, keep_values=False).learn().value(0, problem.initial_state)


_PEERS = {
    "madp_gym": _madp_gym,
    "quantecon": _quantecon,
    "mdptoolbox": _mdptoolbox,
    "mdpax": _mdpax,
}


def _measure(peer: str, label: str) -> tuple[float, float, float]:
    """The value found, the seconds from nothing to the first answer, and those of a later solve."""
    warnings.simplefilter("ignore")
    found: list[Any] = []

    def first() -> None:
        found.append(_PEERS[peer](label))
        found.append(found[0]())

    cold = seconds(first, 1, warm_up=False)
    return float(found[1]), cold, seconds(found[0], 2, warm_up=False)


def compare() -> Iterator[Row]:
    for label in ("R5", "R6"):
        optimum, ours = _madp_gym(label)(), solve_seconds(instance(label), 5)
        for peer in _PEERS:
            if importlib.util.find_spec(peer) is None:
                yield Row(f"{label}, {peer}", "not installed; see the bench extra")
                continue
            (value, cold, warm), peak = in_new_process(_measure, peer, label)
            np.testing.assert_allclose(value, optimum, rtol=1e-6, err_msg=f"{peer} disagrees")
            facts = (
                f"{duration(warm / 25)} a sweep, first answer in {duration(cold)}, {peak:.2g} GB"
            )
            if peer == "madp_gym":
                yield Row(f"{label}, ours in a new process", facts)
                continue
            times, ratio = versus(warm, ours)
            target = 20 if (peer, label) == ("quantecon", "R6") else None
            yield Row(f"{label}, {peer} / ours", f"{times}; {facts}", ratio, target)
