"""Calling the interpreter from inside a compiled kernel."""

import ctypes
import signal
import threading
from collections.abc import Callable
from typing import Any

from madp_gym.rules.interpreted import Interpreter
from madp_gym.rules.query import Query, Rules

_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)


class PythonEngine:
    """Answers the questions that kernels put to one query.

    Nothing may unwind through compiled frames, so an exception is left in `query.error`.
    """

    def __init__(self, rules: Rules, query: Query) -> None:
        self._query, self._interpreter = query, Interpreter(rules, query)
        self._can_raise = False
        self._held_back: list[Callable[[], Any]] = []
        self._function = _C_FUNCTION(self._answer)
        query.engine = ctypes.cast(self._function, ctypes.c_void_p).value or 0
        query.runner = self.run

    def _answer(self, address: int) -> int:
        try:
            self._can_raise = True
            if self._held_back:
                self._held_back.pop()()
            self._interpreter.answer()
            self._can_raise, self._query.answered = False, 1
        except BaseException as error:
            self._can_raise, self._query.error = False, error
        return 0

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """Call a kernel. Ctrl-C would be lost on the way into `_answer`, so there it waits."""
        handler = signal.getsignal(signal.SIGINT)
        if not callable(handler) or threading.current_thread() is not threading.main_thread():
            return kernel(*arguments)

        def interrupt(number: int, frame: Any) -> None:
            if self._can_raise:
                handler(number, frame)
            else:
                self._held_back.append(lambda: handler(number, frame))

        signal.signal(signal.SIGINT, interrupt)
        try:
            return kernel(*arguments)
        finally:
            signal.signal(signal.SIGINT, handler)
            held_back, self._held_back = self._held_back, []
            for deliver in held_back:
                deliver()
