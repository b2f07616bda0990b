"""The stopping problem for mdpax, which has no finite horizon: T undiscounted sweeps from zero."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from mdpax.core.problem import Problem
from mdpax.solvers.value_iteration import ValueIteration

jax.config.update("jax_enable_x64", True)


class Stopping(Problem):
    """A random event is (the drop in X, whether each Y falls)."""

    name = "stopping"

    def __init__(self, n: int) -> None:
        self.n = n
        super().__init__()

    def _construct_state_space(self) -> Any:
        return jnp.array(np.indices((11,) * self.n, np.int32).reshape(self.n, -1).T)

    def _construct_action_space(self) -> Any:
        return jnp.arange(2)

    def _construct_random_event_space(self) -> Any:
        return jnp.array(list(itertools.product(range(6), *[range(2)] * (self.n - 1))), jnp.int32)

    def state_to_index(self, state: Any) -> Any:
        return jnp.sum(state * 11 ** jnp.arange(self.n - 1, -1, -1))

    def random_event_probability(self, state: Any, action: Any, event: Any) -> Any:
        falls = 1 - jnp.sum(state**2) / (100.0 * self.n)
        decay = jnp.arange(1, self.n) / (2 * self.n)
        factors = jnp.prod(jnp.where(event[1:] == 1, decay, 1 - decay))
        return jnp.where(event[0] == 0, 1 - falls, falls / 5) * factors

    def transition(self, state: Any, action: Any, event: Any) -> tuple[Any, Any]:
        replaced = (action[0] == 1) | (state[0] == 0)
        cost = 400 + 2 / self.n * (100 * self.n - jnp.sum(state**2))
        reward = jnp.where(state[0] > 0, 100.0, -1000.0) - replaced * cost
        return jnp.where(replaced, 10, jnp.maximum(state - event, 0)), reward


def sweeps(n: int, horizon: int) -> Callable[[], float]:
    solver = ValueIteration(Stopping(n), gamma=1.0, verbose=0)
    zeros = jnp.zeros_like(solver.values)

    def solve() -> float:
        solver.values = zeros
        for _ in range(horizon):
            solver.values, _ = solver._iteration_step()  # noqa: SLF001 (its public solve stops early)
        return float(solver.values[-1])

    return solve
