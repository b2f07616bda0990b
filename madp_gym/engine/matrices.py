"""A problem's transitions as one sparse matrix."""

from typing import Any

import numpy as np
import scipy.sparse

from madp_gym.arraytypes import Floats, Ints
from madp_gym.engine.dynamics import Dynamics
from madp_gym.memory import require_memory

_ENTRIES_PER_CHUNK = 2**19


def feasible_pairs(dynamics: Dynamics, t: int, states: Ints) -> tuple[Ints, Ints]:
    """Every feasible pair of these states: the state's row, and the action."""
    rows, actions = np.nonzero(dynamics.feasible(t, states))
    return np.ascontiguousarray(rows), np.ascontiguousarray(actions)


def whole_matrix(dynamics: Dynamics, t: int, name: str) -> tuple[Floats, Any, Ints, Ints]:
    """For every feasible pair: its reward, its row of probabilities, its state and its action."""
    grid = dynamics.grid
    sample = grid.sample(np.random.default_rng(0), 32)
    rows, actions = feasible_pairs(dynamics, t, sample)
    per_state = (dynamics.count_successors(t, sample[rows], actions) + 2).sum() / len(sample)
    require_memory(
        int(24 * per_state * grid.size),
        f"the transition matrix of {name} (about {per_state * grid.size:.2g} entries)",
        "The solvers here need no matrix; for another tool, export a smaller instance.",
    )
    step, parts = int(_ENTRIES_PER_CHUNK / (per_state + dynamics.n_actions)) + 1, []
    for first in range(0, grid.size, step):
        states = grid.states(np.arange(first, min(first + step, grid.size)))
        rows, actions = feasible_pairs(dynamics, t, states)
        parts.append((*dynamics.matrix(t, states[rows], actions), first + rows, actions))
    rewards, matrices, numbers, choices = zip(*parts, strict=True)
    matrix = scipy.sparse.vstack(matrices, format="csr")
    return np.concatenate(rewards), matrix, np.concatenate(numbers), np.concatenate(choices)
