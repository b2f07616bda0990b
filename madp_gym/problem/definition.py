"""A sequential decision problem, written once as a few plain functions."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from madp_gym.arguments import check_signature, flag, positive, whole
from madp_gym.engine.backend import Definition, Starts
from madp_gym.engine.dynamics import Dynamics
from madp_gym.engine.matrices import whole_matrix
from madp_gym.engine.noise.schedule import NoiseRule, NoiseSchedule
from madp_gym.engine.rules.ruleset import Rules
from madp_gym.memory import require_memory
from madp_gym.problem.grid import Axis, Grid, State

Rule = Callable[..., Any]

# An endless episode is cut where the discount has shrunk rewards by this much.
_NEGLIGIBLE_DISCOUNT = 1e-6
_PARAMETERS = {
    "terminal": "state",
    "candidates": "t, state",
    "simulate": "t, state, action, rng",
    "noise": "t, action",
}


class Problem:
    """A Markov decision problem on a grid of states.

    A decision earns `reward` and leads to `post_state`; then `noise` acts. The functions get
    the state as a tuple of natural values, and the action as an int. The methods of the
    finished problem take states as grid indices.

    Args:
        axes: The dimensions of the state.
        horizon: The number of decisions, or None for no end (then `discount` < 1 and t is 0).
        actions: Their number, or a list of their names.
        reward: `(t, state, action)` -> the expected contribution.
        cost: In place of `reward`, to minimise. Values are then negated costs.
        post_state: `(t, state, action)` -> the state after the decision, or a generator that
            yields `(probability, state)` pairs. By default the state stays put.
        noise: Independent factors (`Shift`, `AxisMatrix`, `Stencil`), a dict from action to
            those, or `(t, action)` -> those.
        terminal: `(state)` -> the contribution at the horizon; a cost if `cost` is given.
        feasible: `(t, state, action)` -> whether the action is allowed.
        candidates: `(t, state)` -> a few feasible actions that always include an optimal
            one, whatever the next period's values. Solvers then compare only these.
        override: `(t, state, action)` -> the action that is carried out instead.
        repair: `(t, state, action)` -> the feasible action that an environment takes for an
            infeasible one. By default, the nearest by number, and the lower of two.
        simulate: `(t, state, action, rng)` -> `(next_state, reward)`, for a problem with no
            kernel. The next state is rounded to the nearest level.
        discount: The factor for each period, in (0, 1].
        start: The initial state in natural values; by default each axis's first.
        name: For messages and reports.
        compile: False runs the functions as plain Python, where a debugger can follow.
    """

    average = False
    # Set on a subclass or an instance that its own few arguments rebuild.
    recipe: tuple[Any, dict[str, Any]] | None = None

    def __init__(
        self,
        axes: Grid | Iterable[Axis],
        *,
        horizon: int | None,
        actions: int | Sequence[Any],
        reward: Rule | None = None,
        cost: Rule | None = None,
        post_state: Rule | None = None,
        noise: NoiseRule = (),
        terminal: Rule | None = None,
        feasible: Rule | None = None,
        candidates: Rule | None = None,
        override: Rule | None = None,
        repair: Rule | None = None,
        simulate: Rule | None = None,
        discount: float = 1.0,
        start: Any = None,
        name: str = "problem",
        compile: bool = True,
    ) -> None:
        self._arguments = {k: v for k, v in locals().items() if k not in ("self", "__class__")}
        self.grid = self._arguments["axes"] = axes if isinstance(axes, Grid) else Grid(axes)
        self.name = str(name)
        self.horizon = None if horizon is None else whole("horizon", horizon, 1)
        self.discount = positive("discount", discount, 1)
        self.minimize = cost is not None
        self.initial_state: State = (
            (0,) * self.grid.ndim if start is None else self.grid.encode(start)
        )
        self._names = _action_names(actions)
        self.n_actions = whole("actions", actions if self._names is None else len(self._names), 1)
        require_memory(64 * self.n_actions, f"a problem with {self.n_actions:,} actions")
        self.has_kernel = simulate is None or post_state is not None or bool(noise)
        self._check_definition()
        self.dynamics = Dynamics(
            Definition(
                self._rules(),
                NoiseSchedule(self.grid, self.periods, self.n_actions, noise),
                Starts(np.array([self.initial_state]), np.ones(1)),
                self.horizon,
                self.discount,
                has_kernel=self.has_kernel,
                may_compile=flag("compile", compile),
            )
        )

    def _rules(self) -> Rules:
        given = self._arguments
        names = "post_state", "terminal", "feasible", "candidates", "override", "repair", "simulate"
        return Rules(
            self.grid,
            self.n_actions,
            sign=-1.0 if self.minimize else 1.0,
            reward=given["cost" if self.minimize else "reward"],
            **{name: given[name] for name in names},
        )

    def _check_definition(self) -> None:
        given = self._arguments
        for name in (
            "reward",
            "cost",
            "post_state",
            "feasible",
            "override",
            "repair",
            *_PARAMETERS,
        ):
            if given[name] is not None and (name != "noise" or callable(given[name])):
                check_signature(name, given[name], _PARAMETERS.get(name, "t, state, action"))
        if given["reward"] is not None and self.minimize:
            raise TypeError("give reward= to maximise or cost= to minimise, not both")
        if given["reward"] is None and not self.minimize and self.has_kernel:
            raise TypeError("a problem needs reward= or cost=, or simulate= alone")
        if self.horizon is None and self.discount == 1:
            raise ValueError("an infinite horizon needs a discount below 1, such as discount=0.99")
        if self.horizon is None and given["terminal"] is not None:
            raise ValueError("an infinite horizon has no terminal contribution; drop terminal=")

    def __repr__(self) -> str:
        sizes = f"{self.grid.size:,} states, {self.n_actions} actions, horizon {self.horizon}"
        return f"<Problem {self.name}: {sizes}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # cloudpickle, because rules are often closures and lambdas.
        return _rebuild, (cloudpickle.dumps(self.recipe or (Problem, self._arguments)),)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Problem":
        return self  # nothing in it ever changes

    @property
    def episode_length(self) -> int:
        """The horizon or, where there is none, the steps after which rewards no longer matter."""
        return self.horizon or math.ceil(math.log(_NEGLIGIBLE_DISCOUNT) / math.log(self.discount))

    @property
    def periods(self) -> int:
        """The periods that have values and a policy of their own: the horizon, or 1."""
        return self.horizon or 1

    @property
    def criterion(self) -> str:
        """What is maximised: "finite", "discounted", "total" or "average"."""
        if self.horizon is not None:
            return "finite"
        return "average" if self.average else "discounted" if self.discount < 1 else "total"

    def action_name(self, action: int) -> str:
        action = self.check_action(action)
        return self._names[action] if self._names else str(action)

    def feasible_actions(self, t: int, state: Any) -> NDArray[np.int64]:
        states = self.grid.check_state(state)[None]
        return np.flatnonzero(self.dynamics.feasible(t, states)[0])

    def reward(self, t: int, state: Any, action: int) -> float:
        """The expected contribution of a feasible action."""
        return float(self.dynamics.decide(*self._decision(t, state, action)).rewards[0])

    def terminal_reward(self, state: Any) -> float:
        return float(self.dynamics.terminal_rewards(self.grid.check_state(state)[None])[0])

    def transitions(
        self, t: int, state: Any, action: int
    ) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """`(next_states[k, d], probabilities[k])`: each possible next state once, in C order."""
        _, row = self.dynamics.matrix(*self._decision(t, state, action))
        return self.grid.states(row.indices), row.data

    def expectation(self, t: int, values: Any, state: Any, action: int) -> float:
        """E `values[next state]`, for an array with the grid's shape."""
        return float(self.dynamics.expect(*self._decision(t, state, action), values)[1][0])

    def to_sparse(self, t: int = 0) -> tuple[Any, Any, Any, Any]:
        """`(R, Q, s_indices, a_indices)` as QuantEcon's `DiscreteDP` takes them."""
        self.require_kernel("to_sparse")
        return whole_matrix(self.dynamics, t, self.name)

    def require_kernel(self, user: str) -> None:
        if not self.has_kernel:
            raise ValueError(
                f"{user} needs exact transition probabilities, and {self.name} has only a "
                'simulator. These learn from samples: MonotoneADP and AVI with form="q" or '
                'form="post", and QLearning with exact=False; evaluate_policy scores them'
            )

    def check_action(self, action: Any) -> int:
        action = int(action) if isinstance(action, bool | np.bool_) else action
        return whole("action", action, 0, self.n_actions - 1)

    def _decision(self, t: Any, state: Any, action: Any) -> tuple[int, Any, list[int]]:
        self.require_kernel("this method")
        return t, self.grid.check_state(state)[None], [self.check_action(action)]


def _action_names(actions: Any) -> list[str] | None:
    if isinstance(actions, str) or not isinstance(actions, Iterable):
        return None
    names = list(actions)
    if not all(isinstance(name, str) or name == index for index, name in enumerate(names)):
        raise TypeError(
            f"actions is a count or a list of names, got {names!r}. Rules get an action as its "
            "index, so pass the count and look the amount up, as in AMOUNTS[action]"
        )
    return list(map(str, names))


def _rebuild(recipe: bytes) -> Problem:
    factory, arguments = cloudpickle.loads(recipe)
    return factory(**arguments)
