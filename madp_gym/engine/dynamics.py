"""A problem's rules and noise, with the compiled objects that are built from them on demand."""

import contextlib
import threading
import warnings
from typing import Any

import numpy as np

from madp_gym.engine.kernel import model as steps
from madp_gym.engine.kernel.box import Box
from madp_gym.engine.kernel.model import Model
from madp_gym.engine.kernel.passes import Passes
from madp_gym.engine.kernel.support import Support
from madp_gym.engine.kernel.sweep import sweep_by_queries
from madp_gym.engine.native.structs import Floats, Ints
from madp_gym.engine.noise.chain import chains
from madp_gym.engine.noise.schedule import NoiseSchedule
from madp_gym.engine.rules.callback import PythonEngine
from madp_gym.engine.rules.compiled import CompiledRules
from madp_gym.engine.rules.interpreted import Interpreter
from madp_gym.engine.rules.query import Query, RuleFault, Rules
from madp_gym.engine.rules.spot_check import take_probes
from madp_gym.engine.rules.translate import Untranslatable
from madp_gym.errors import SlowRulesWarning


class Dynamics:
    """Methods here take valid int64 arrays, one state a row, and check nothing."""

    def __init__(
        self,
        rules: Rules,
        schedule: NoiseSchedule,
        horizon: int | None,
        discount: float,
        initial_state: tuple[int, ...],
        *,
        has_kernel: bool,
        compile: bool,
    ) -> None:
        self.rules, self.schedule, self.has_kernel = rules, schedule, has_kernel
        self.has_terminal = rules.terminal is not None
        self.has_constraints = rules.feasible is not None
        self.has_single_post_state = has_kernel and not rules.yields_outcomes
        self.is_external = rules.restart is not None
        self._horizon, self._discount, self._initial_state = horizon, discount, initial_state
        self._local = threading.local()
        self._passes: dict[int, list[Passes]] = {}
        self._compiled: CompiledRules | None = None
        self._obstacle, self._is_settled = "", False
        if compile and has_kernel:
            try:
                self._compiled = CompiledRules(rules)
                self._probes = take_probes(rules, horizon or 1)
            except Untranslatable as obstacle:
                self._obstacle = str(obstacle)

    @property
    def is_compiled(self) -> bool:
        """Whether the rules run as machine code. The first call compiles them."""
        if not self._is_settled:
            if self._compiled:
                try:
                    self._compare_with_python(self._compiled)
                except Untranslatable as obstacle:
                    self._compiled, self._obstacle = None, str(obstacle)
            self._is_settled = True
            if self._obstacle:
                notice = "this problem's functions run as plain Python, which is far slower"
                warnings.warn(f"{notice}: {self._obstacle}", SlowRulesWarning, stacklevel=2)
        return self._compiled is not None

    def _compare_with_python(self, compiled: CompiledRules) -> None:
        query = Query(self.rules)
        query.engine = compiled.answer.address
        model = self._new_model(query)
        for probe in self._probes:
            with contextlib.suppress(RuleFault):
                steps.ask(model, probe.question, probe.t, probe.state, probe.action)
            if not probe.agrees_with(query):
                place = self.rules.grid.describe(probe.state)
                raise Untranslatable(
                    f"compiled, they give another result at ({place}). Either numba's arithmetic "
                    "differs there, or they draw random numbers"
                )

    def new_query(self) -> Query:
        query = Query(self.rules)
        if self.is_compiled and self._compiled:
            query.engine = self._compiled.answer.address
        else:
            PythonEngine(self.rules, query)
        return query

    def sweep_engine(self) -> int:
        compiled = self._compiled if self.is_compiled else None
        return (compiled.sweep if compiled else sweep_by_queries()).address

    def _new_model(self, query: Query) -> Model:
        grid = self.rules.grid
        return Model(
            Interpreter(self.rules, query).answer,
            query=query,
            noise=self.schedule.packed,
            ndim=grid.ndim,
            shape=np.array(grid.shape),
            strides=np.array(grid.strides),
            initial_state=np.array(self._initial_state),
            n_actions=self.rules.n_actions,
            horizon=self._horizon or 0,
            discount=self._discount,
            has_kernel=self.has_kernel,
            has_terminal=self.has_terminal,
            has_constraints=self.has_constraints,
            is_external=self.is_external,
        )

    def new_model(self) -> Model:
        return self._new_model(self.new_query())

    @property
    def model(self) -> Model:
        """The calling thread's model."""
        if not hasattr(self._local, "model"):
            self._local.model = self.new_model()
        return self._local.model

    @property
    def box(self) -> Box:
        """The calling thread's workspace for expectations."""
        if not hasattr(self._local, "box"):
            self._local.box = Box.for_successors(Support(self.model, self.schedule), self.schedule)
        return self._local.box

    def passes(self, noise: int) -> list[Passes]:
        if noise not in self._passes:
            shape = self.rules.grid.shape
            self._passes[noise] = [Passes(shape, links) for links in chains(self.schedule, noise)]
        return self._passes[noise]

    def run(self, function: Any, *arguments: Any) -> Any:
        """Call a kernel whose first argument is the model."""
        model = self.model
        return model.run(function, model, *arguments)

    def masks(self, t: int, states: Ints) -> Any:
        masks = np.empty((len(states), self.rules.n_actions), np.uint8)
        self.run(steps.fill_masks, t, states, masks)
        return masks.view(bool)

    def repaired(self, t: int, states: Ints, actions: Ints) -> Ints:
        actions = actions.copy()
        self.run(steps.repair_all, t, states, actions)
        return actions

    def random_actions(self, t: int, states: Ints, keys: Ints) -> Ints:
        actions = np.empty(len(states), np.int64)
        self.run(steps.draw_actions, t, states, keys, actions)
        return actions

    def step(self, t: int, states: Ints, actions: Ints, keys: Ints) -> tuple[Ints, Floats]:
        following, rewards = np.empty_like(states), np.empty(len(states))
        self.run(steps.step_all, t, states, actions, keys, following, rewards)
        return following, rewards

    def terminal_rewards(self, states: Ints) -> Floats:
        rewards = np.zeros(len(states))
        if self.has_terminal:
            self.run(steps.fill_terminal, states, rewards)
        return rewards
