"""Calling the interpreter from inside a compiled kernel."""

import ctypes
from collections.abc import Callable
from typing import Any

from madp_gym.engine.native.interrupts import InterruptGate
from madp_gym.engine.rules.interpreted import Interpreter
from madp_gym.engine.rules.query import Query
from madp_gym.engine.rules.ruleset import Rules

_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)


class PythonEngine:
    """Answers the questions that kernels put to one query.

    Nothing may unwind through compiled frames, so an exception is left in `query.error`.
    """

    def __init__(self, rules: Rules, query: Query) -> None:
        self._query, self._interpreter = query, Interpreter(rules, query)
        self._gate = InterruptGate()
        self._function = _C_FUNCTION(self._answer)
        query.engine = ctypes.cast(self._function, ctypes.c_void_p).value or 0
        query.runner = self.run

    def _answer(self, address: int) -> int:
        try:
            self._gate.is_open = True
            self._gate.deliver()
            self._interpreter.answer()
            self._gate.is_open, self._query.answered = False, 1
        except BaseException as error:
            self._gate.is_open, self._query.error = False, error
        return 0

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        with self._gate.holding():
            return kernel(*arguments)
