"""Learners that work in whole rounds, each of many timesteps."""

import abc
from typing import Any

import numpy as np

from agents.files.saved_arrays import Saved
from agents.learners.greedy import GreedyAgent
from agents.targets import Target
from madp_gym.arraytypes import Floats
from madp_gym.engine.native.jit import kernel


class RoundLearner(GreedyAgent):
    """Budget is saved up until it pays for the next round; the first runs at once.

    So the rounds do not depend on how a budget is split among calls to `learn`.
    """

    def __init__(self, env: Target, seed: int | None, **settings: Any) -> None:
        super().__init__(env, seed, **settings)
        self.problem.require_kernel(type(self).__name__)
        self.rounds, self._granted, self._spent = 0, 0, 0

    @property
    def num_timesteps(self) -> int:
        return self._granted

    @property
    def timesteps_used(self) -> int:
        return self._spent

    @abc.abstractmethod
    def _round_cost(self) -> int:
        """The timesteps that the next round takes, at most."""

    @abc.abstractmethod
    def _round(self, rng: np.random.Generator) -> None:
        """Play a round. Ctrl-C undoes it, unless it writes into the arrays of `_state`."""

    def _advance(self, limit: int) -> None:
        price = self._spent + self._round_cost()
        granted = min(self._granted + limit, max(price, self._granted + 1))
        if granted < price and self.rounds:
            self._granted = granted
            return
        before = self._state()
        try:
            self._round(np.random.default_rng([self.seed, self.rounds]))
            self.rounds, self._spent, self._granted = self.rounds + 1, price, granted
        except BaseException:  # Ctrl-C may come anywhere, also between a round and its counters
            self._restore(Saved(before))
            raise

    def _state(self) -> dict[str, Any]:
        return {"rounds": self.rounds, "granted": self._granted, "spent": self._spent}

    def _restore(self, saved: Saved) -> None:
        self.rounds, self._granted, self._spent = map(saved.count, ("rounds", "granted", "spent"))


def normal_equations(rows: Floats, ridge: float) -> tuple[Floats, Floats]:
    """X'X + ridge I and X'y from rows [X, y], in one fixed order however many threads BLAS has."""
    products = np.zeros((rows.shape[1],) * 2)
    _add_products(np.ascontiguousarray(rows), products)
    return products[:-1, :-1] + ridge * np.eye(len(products) - 1), products[-1, :-1]


@kernel
def _add_products(rows: Floats, products: Floats) -> None:
    for row in rows:
        for i in range(len(row)):
            if row[i] != 0:
                for j in range(len(row)):
                    products[i, j] += row[i] * row[j]
