"""A policy in an environment: whether its paths can be sampled from the problem, and how."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from agents.scoring import doubts
from agents.scoring.layers import Effect, gives_own_masks, names, step_limit
from agents.scoring.playing import RealEpisodes
from agents.scoring.policies import (
    Actor,
    Policy,
    StatePolicy,
    agent_policy,
    check_policy,
    checked_actions,
    is_agent,
    is_table,
    table_policy,
)
from agents.scoring.stack import Stack
from agents.scoring.third_party import ThirdPartyEpisodes
from agents.scoring.views import UnreproducibleError, View, WrappedView
from agents.scoring.walks import SampledPaths, Walker
from agents.targets import Target, problem_of
from madp_gym import Problem, ProblemEnv
from madp_gym.arguments import one_of
from madp_gym.arraytypes import Ints
from madp_gym.engine.sweeper import Sweeper
from madp_gym.envs.access import set_aside
from madp_gym.envs.observations import OBS_TYPES

_PROBES = 512


class Setting:
    """Our agents and tables act on the state. Any other policy acts on what the wrappers show.

    Attributes:
        limit: The steps after which a `TimeLimit` cuts an episode that would go on, or None.
    """

    def __init__(self, policy: Policy, env: Target, obs_type: str | None = None) -> None:
        check_policy(policy)
        self.policy: Any = policy
        self.problem = problem = problem_of(env)
        self.limit: int | None = None
        self._obs_type = obs_type if obs_type is None else one_of("obs_type", obs_type, OBS_TYPES)
        self._stack: Stack | None = None
        self._sampled_view: View | None = None
        self._is_assumed = False
        if problem.dynamics.is_external:
            if obs_type is not None:
                raise ValueError("obs_type= is for madp-gym's problems, not a third party's")
            return
        if hasattr(env, "step"):
            self._take_apart(env)
        self._chooser: Actor | StatePolicy
        if is_agent(policy):
            self._chooser = agent_policy(policy, problem)
        elif is_table(policy):
            self._chooser = table_policy(policy, problem)
        else:
            space = self._stack.action_space if self._stack else Discrete(problem.n_actions)
            self._chooser = Actor(policy, space)
            doubts.doubt_wrappers(policy, self._stack.layers if self._stack else [])
            if self._stack and self._stack.having(*set(Effect) - {Effect.NONE, Effect.LIMIT}):
                doubts.require_kind_of_space(policy, self._stack.observation_space)

    def _take_apart(self, env: Any) -> None:
        self._stack = stack = Stack(env, self.problem)
        stack.check_that_copies_agree()
        if self._obs_type not in (None, actual := stack.cores[0].obs_type):
            raise ValueError(
                f'obs_type is "{self._obs_type}", but the environment\'s is "{actual}"'
            )
        self.limit = stack.limit

    @property
    def cores(self) -> list[Any]:
        """The user's own environments, under their wrappers."""
        return self._stack.cores if self._stack else []

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """While the policy is asked. Afterwards, it warns if the observations are in doubt."""
        with set_aside(self.cores):
            yield
            if self._sampled_view:
                self._sampled_view.check_unchanged()
            if self._is_assumed and isinstance(actor := self._chooser, Actor):

                def ask(obs_type: str, t: int, states: Ints) -> Ints:
                    return self._through(actor, View(self.problem, obs_type))(t, states)

                doubts.doubt_obs_type(ask, self.problem, actor.is_network)

    def walker(self, seed: int, steps: int | None) -> Walker:
        """Paths of at most `steps`: sampled where that is known to be safe, and else played."""
        if self.problem.dynamics.is_external:
            return ThirdPartyEpisodes(self.policy, self.problem, seed, steps)
        is_custom = self._stack and self._stack.having(Effect.CUSTOM_VIEW)
        if not (is_custom and isinstance(self._chooser, Actor)):
            with contextlib.suppress(UnreproducibleError):
                choose, self._sampled_view = self._on_states()
                return SampledPaths(choose, self.problem, seed, steps)
        stack = self._stack or Stack(ProblemEnv(self.problem, self._own_obs_type()), self.problem)
        return RealEpisodes(self._chooser, stack, seed)

    def tables(self, sweep: Sweeper | None = None) -> Callable[[int], Any]:
        """`t` -> the feasible action in every state, flat. It may be an agent's own array."""
        grid, dynamics, policy = self.problem.grid, self.problem.dynamics, self.policy
        choose, view = self._on_states()
        if view:
            self._require_deterministic(choose)

        def asked(t: int) -> Any:
            table = grid.tabulate(lambda states: choose(t, states), dynamics.policy_dtype)
            if view:
                view.check_unchanged()
            return table

        if not is_agent(policy):
            return asked
        is_own = policy.problem is self.problem
        own_sweep = sweep if sweep and is_own else policy.problem.dynamics.sweeper()

        def repaired(t: int) -> Any:
            table = policy.flat_policy(t, own_sweep)
            if is_own or not dynamics.has_constraints:
                return table
            return grid.tabulate(
                lambda states: dynamics.repair(t, states, table[grid.number(states)]), table.dtype
            )

        return repaired

    def _on_states(self) -> tuple[StatePolicy, View | None]:
        """The policy as a function of the state, repaired as `step` would, and what it sees."""
        chooser, repair, view = self._chooser, self.problem.dynamics.repair, None
        self._require_known(Effect.UNKNOWN)
        if self._stack and len({step_limit(chain) for chain in self._stack.chains}) > 1:
            raise UnreproducibleError("TimeLimit", "differs among the environments of the batch")
        if isinstance(chooser, Actor):
            view = self._view(chooser)
            actor, chooser = chooser, self._through(chooser, view)
            if actor.may_remember:
                chooser(0, self.problem.dynamics.starts.states[:1])
            if actor.memory is not None:
                raise UnreproducibleError(
                    "the policy's memory", "is no part of the state", is_wrapper=False
                )
        return lambda t, states: repair(t, states, chooser(t, states)), view

    def _require_known(self, effect: Effect) -> None:
        if self._stack and (culprits := self._stack.having(effect)):
            raise UnreproducibleError(names(culprits), effect.value)

    def _view(self, actor: Actor) -> View:
        self._require_known(Effect.MEMORY)
        stack = self._stack
        if stack and (
            stack.having(Effect.VIEW, Effect.CUSTOM_VIEW)
            or (actor.takes_masks and any(map(gives_own_masks, stack.layers)))
            or len({core.obs_type for core in stack.cores}) > 1
        ):
            return WrappedView(stack, actor.takes_masks)
        return View(self.problem, self._own_obs_type())

    def _own_obs_type(self) -> str:
        """Where no wrapper changes observations: what the policy, the caller or the env says."""
        declared = doubts.declared_obs_type(self.policy, self.problem)
        if declared and self._obs_type not in (None, declared):
            raise ValueError(f'obs_type is "{self._obs_type}", but the policy\'s is "{declared}"')
        known = declared or self._obs_type or (self._stack and self._stack.cores[0].obs_type)
        self._is_assumed = not known
        return known or "discrete"

    def _through(self, actor: Actor, view: View) -> StatePolicy:
        def choose(t: int, states: Ints) -> Ints:
            actor.forget()
            masks = view.masks(t, states) if actor.takes_masks else None
            observations = view.observe(t, states)
            try:
                return checked_actions(actor.act(observations, masks), len(states), self.problem)
            except Exception as error:
                if self._is_assumed:
                    error.add_note(f"Note: {doubts.ASSUMED}.")
                raise

        return choose

    def _require_deterministic(self, choose: StatePolicy) -> None:
        states = self.problem.grid.sample(np.random.default_rng(0), _PROBES)
        for t in {0, self.problem.periods // 2, self.problem.periods - 1}:
            if (choose(t, states) != choose(t, states)).any():
                raise ValueError(
                    "an exact score needs a deterministic policy, and this one gave two actions "
                    "for one observation; take its likeliest action, or use evaluate_policy"
                )


def policy_tables(
    policy: Policy, env: Target, *, obs_type: str | None = None
) -> tuple[Problem, Callable[[int], Any]]:
    """The problem, and `t` -> the policy's feasible action in every state, as a flat table."""
    setting = Setting(policy, env, obs_type)
    setting.problem.require_kernel("an exact score")
    with setting.in_use():
        tables = setting.tables()

    def table(t: int) -> Any:
        with set_aside(setting.cores):
            return tables(t)

    return setting.problem, table
