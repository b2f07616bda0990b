"""Episodes in a third party's environment, with the rewards that it gives."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from agents.scoring.copies import CopyError, restored_afterwards
from agents.scoring.layers import step_limit
from agents.scoring.policies import Actor, agent_policy, is_agent, is_table, table_policy
from agents.scoring.walks import Moves
from agents.targets import layers_of
from madp_gym import ConvergenceWarning, Problem
from madp_gym.engine.keys import random_keys
from madp_gym.envs.observations import observations_of


class ThirdPartyEpisodes:
    """Plays one episode after another in the environment itself, and then puts it back."""

    batch_size = 2**62

    def __init__(self, policy: Any, problem: Any, seed: int, steps: int | None) -> None:
        self._problem, self._env, self._seed, self._steps = problem, problem.env, seed, steps
        self._spaces = problem.own_observations
        self._actor = Actor(policy, self._env.action_space)
        self._choose: Callable[[int, Any], int] = self._ask_actor
        if is_agent(policy) or is_table(policy):
            self._choose = self._on_states(policy)

    def walk(self, first: int, count: int) -> Iterator[Moves]:
        """Each item is one whole episode."""
        rng, n_cut = np.random.default_rng(self._seed), 0
        seeds = random_keys(rng, count).tolist()
        length = self._steps or step_limit(layers_of(self._env)) or self._problem.episode_length
        with contextlib.ExitStack() as exits:
            try:
                exits.enter_context(restored_afterwards(self._env, rng))
            except CopyError as error:
                cause = f"{self._problem.name} cannot be copied ({error.__cause__})"
                warnings.warn(f"{cause}, so scoring resets and steps it", stacklevel=4)
            for path, seed in enumerate(seeds):
                steps, has_ended = self._play(seed, length)
                n_cut += not has_ended
                states, actions, rewards = map(np.array, zip(*steps, strict=True))
                yield Moves(
                    np.full(len(steps), path), np.arange(len(steps)), states, actions, rewards
                )
        if n_cut and self._steps is None:
            warnings.warn(
                f"{n_cut} of {count} episodes had not ended after {length:,} steps, and were cut "
                "there; a TimeLimit wrapper sets another limit",
                ConvergenceWarning,
                stacklevel=4,
            )

    def _play(self, seed: int, length: int) -> tuple[list[Any], bool]:
        observation, _ = self._env.reset(seed=seed)
        self._actor.forget()
        steps = []
        for clock in range(length):
            state = self._spaces.read(observation, "discrete")[1][0]
            index = self._choose(clock, observation)
            observation, reward, terminated, truncated, _ = self._env.step(
                self._spaces.actions(index)
            )
            steps.append((state, index, float(reward)))
            if terminated or truncated:
                return steps, True
        return steps, False

    def _ask_actor(self, clock: int, observation: Any) -> int:
        has_masks = self._actor.takes_masks and self._env.has_wrapper_attr("action_masks")
        mask = self._env.get_wrapper_attr("action_masks")() if has_masks else None
        return self._spaces.action_index(self._actor.act_once(observation, mask))

    def _on_states(self, policy: Any) -> Callable[[int, Any], int]:
        own: Problem = self._problem if is_table(policy) else policy.problem
        if own.n_actions != self._problem.n_actions or own.grid.size < self._problem.grid.size:
            raise ValueError(f"the agent is for {own!r}, which does not match {self._problem!r}")
        choose = table_policy(policy, own) if is_table(policy) else agent_policy(policy, own)
        # A toy-text problem with a horizon reads the environment's own observations apart from t.
        observations = getattr(observations_of(own), "native", observations_of(own))

        def act(clock: int, observation: Any) -> int:
            states = observations.read(observation, "discrete")[1]
            return int(choose(min(clock, own.periods - 1), states)[0])

        return act
