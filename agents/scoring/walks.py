"""Paths of a policy, a period at a time, sampled from the problem itself."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from agents.scoring.endless import Watch
from agents.scoring.policies import StatePolicy
from madp_gym import Problem
from madp_gym.arraytypes import Floats, Ints
from madp_gym.engine.keys import random_keys


class Moves(NamedTuple):
    """The steps of the paths that still go on. `paths` count from 0 in their batch."""

    paths: Ints
    clocks: Ints | int
    states: Ints
    actions: Ints
    rewards: Floats
    # The contribution at the horizon, where it is not in `rewards` already.
    terminal: Floats | None = None
    # The problem's `t`, where a wrapper may have started the episode later than 0.
    periods: Ints | None = None


class Walker(Protocol):
    """A source of paths, which come in batches of at most `batch_size`."""

    batch_size: int

    def walk(self, first: int, count: int) -> Iterator[Moves]: ...


def batches_of(walker: Walker, n_paths: int) -> Iterator[tuple[int, int]]:
    """The first path of each batch, and how many it has."""
    for first in range(0, n_paths, walker.batch_size):
        yield first, min(walker.batch_size, n_paths - first)


class SampledPaths:
    """A path's noise depends on the seed, its number and the period, and not on the policy.

    Paths stop when they end, or after `steps`; None sets no limit.
    """

    batch_size = 2**15

    def __init__(self, choose: StatePolicy, problem: Problem, seed: int, steps: int | None) -> None:
        self._choose, self._problem, self._seed, self._steps = choose, problem, seed, steps

    def walk(self, first: int, count: int) -> Iterator[Moves]:
        problem, dynamics, paths = self._problem, self._problem.dynamics, np.arange(count)
        states = dynamics.sample_starts(self._keys(paths, first, 0, 1))
        must_end = problem.criterion == "total" and self._steps is None
        watch = Watch(problem, self._choose)
        for clock in itertools.islice(itertools.count(), self._steps):
            if not len(paths) or (must_end and watch.is_over(clock, states)):
                return
            t = clock if problem.horizon else 0
            actions = self._choose(t, states)
            step = dynamics.sample(t, states, actions, self._keys(paths, first, clock))
            goes_on, terminal = ~step.ended, None
            if clock + 1 == problem.horizon and dynamics.has_terminal and goes_on.any():
                terminal = np.zeros(len(paths))
                terminal[goes_on] = dynamics.terminal_rewards(step.states[goes_on])
            yield Moves(paths, clock, states, actions, step.rewards, terminal)
            states = step.states
            if step.ended.any():
                paths, states = paths[goes_on], states[goes_on]

    def _keys(self, paths: Ints, *place: int) -> Ints:
        return random_keys(np.random.default_rng([self._seed, *place]), paths[-1] + 1)[paths]
