"""Backing up every state of a table: one sparse product, and a maximum over the actions."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from madp_gym.arraytypes import Floats, Ints
from madp_gym.engine.backend import Definition
from madp_gym.engine.noise.averaging import Averager
from madp_gym.engine.noise.batches import runs
from madp_gym.engine.rules.ruleset import TIE
from madp_gym.engine.table.layout import Table
from madp_gym.engine.threads import in_parallel
from madp_gym.errors import ProblemError

_BLOCK_ENTRIES = 2**19
_FEW_ACTIONS = 8


class _Block(NamedTuple):
    """Some consecutive states, laid out as [action, state] so that maxima run over whole rows.

    The columns of `matrix` run over the next period's table, averaged over each noise in turn.
    """

    states: slice
    matrix: Any
    rewards: Floats
    candidate_rewards: Floats


class TableSweep:
    def __init__(
        self,
        definition: Definition,
        table: Table,
        averager: Averager,
        find_fault: Callable[[int, int, int | None], None],
    ) -> None:
        self._definition, self._table = definition, table
        self._averager, self._find_fault = averager, find_fault
        self._plans: dict[Any, tuple[list[int], list[_Block]]] = {}
        self._blocks: dict[Any, list[_Block]] = {}

    def run(self, t: int, following: Floats, values: Floats, policy: Any, follow: bool) -> None:
        noises, blocks = self._plan(t)
        averages = [self._averager.average(noise, following) for noise in noises]
        futures = np.concatenate(averages) if len(averages) > 1 else averages[0]

        def task(first: int, stop: int) -> None:
            block = blocks[first]
            q = (block.matrix @ futures).reshape(block.rewards.shape)
            q += block.rewards if follow else block.candidate_rewards
            if follow:
                values[block.states] = q[policy[block.states], np.arange(q.shape[1])]
            else:
                _choose(q, values[block.states], policy[block.states])

        with np.errstate(invalid="ignore", over="ignore"):
            in_parallel(task, len(blocks), 1, serial=len(blocks) == 1)
        if not np.isfinite(values).all():
            number = int(np.argmin(np.isfinite(values)))
            self._find_fault(t, number, int(policy[number]) if follow else None)
            cause = "the policy takes an infeasible action, or " if follow else ""
            raise ProblemError(f"the sweep fails at t={t}: {cause}the values overflow")

    def _plan(self, t: int) -> tuple[list[int], list[_Block]]:
        """The noises of a period, and its blocks. Periods that group actions alike share those."""
        period, choice = self._table.period(t), self._definition.noise.choice[t]
        key = period, choice.tobytes()
        if key not in self._plans:
            noises, slots = np.unique(choice, return_inverse=True)
            if (shared := (period, slots.tobytes())) not in self._blocks:
                self._blocks[shared] = self._cut(period, slots)
            self._plans[key] = noises.tolist(), self._blocks[shared]
        return self._plans[key]

    def _cut(self, period: int, slots: Ints) -> list[_Block]:
        _, n_states, n_actions = self._table.rewards.shape
        bounds = self._table.row_start[period * n_states * n_actions :: n_actions][: n_states + 1]
        work = bounds[-1] - bounds[0] + n_states * n_actions
        edges = np.unique(np.linspace(0, n_states, work // _BLOCK_ENTRIES + 2).astype(int))
        return [self._block(period, slice(a, b), slots) for a, b in itertools.pairwise(edges)]

    def _block(self, period: int, states: slice, slots: Ints) -> _Block:
        table, (_, n_states, n_actions) = self._table, self._table.rewards.shape
        numbers, actions = np.arange(states.start, states.stop), np.arange(n_actions)[:, None]
        pairs = (period * n_states + numbers) * n_actions + actions
        carried = pairs % n_actions if table.carried is None else table.carried.ravel()[pairs]
        first = table.row_start[pairs].ravel()
        rows, entries = runs(first, table.row_start[pairs + 1].ravel() - first)
        if table.ends is not None:
            rows, entries = rows[~table.ends[entries]], entries[~table.ends[entries]]
        shape = pairs.size, (int(slots.max()) + 1) * n_states
        index = np.int32 if max(*shape, len(entries)) < 2**31 else np.int64
        columns = table.targets[entries] + slots[carried].ravel()[rows] * n_states
        bounds = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=pairs.size))])
        weights = self._definition.discount * table.weights[entries]
        matrix = scipy.sparse.csr_array(
            (weights, columns.astype(index), bounds.astype(index)), shape
        )
        matrix.sum_duplicates()
        rewards = listed = table.rewards.ravel()[pairs]
        if table.is_candidate is not None:
            listed = np.where(table.is_candidate.ravel()[pairs], rewards, -np.inf)
        return _Block(states, matrix, rewards, listed)


def _choose(q: Floats, values: Floats, policy: Any) -> None:
    """The best value in each column, and the lowest action that ties with it."""
    np.max(q, axis=0, out=values)
    enough = values - TIE * np.abs(values)
    if len(q) > _FEW_ACTIONS:
        policy[:] = (q >= enough).argmax(axis=0)
        return
    policy[:] = all_short = q[0] < enough
    for row in q[1:-1]:
        all_short &= row < enough
        policy += all_short
