"""Preparing a user's plain functions for numba.

A function is copied together with the values and helper functions that it reads, so later
changes to a global do not reach the problem. A hash of all of that names its cache file.
"""

import ast
import builtins
import hashlib
import inspect
import textwrap
import types
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np

from madp_gym.engine.native.jit import NO_WRAPPERS

_KNOWN_MODULES = ("builtins", "math", "numpy", "operator", "_operator")
# numba embeds smaller arrays in the code; larger ones by address, which no cache can keep.
_EMBEDDED_BYTES = 10**6


class Untranslatable(Exception):
    """The reason why a function must stay in Python."""


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _is_library(value: Any) -> bool:
    module = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
    is_ours = str(module).startswith("madp_gym.engine.native.") or hasattr(value, "is_overloaded")
    return is_ours or isinstance(value, np.ufunc) or str(module).split(".")[0] in _KNOWN_MODULES


class Translator:
    """Freezes the functions of one problem."""

    def __init__(self) -> None:
        self.cacheable = True
        self._hash = hashlib.sha256()
        self._copies: list[Any] = []
        self._done: dict[Any, Any] = {}

    def note(self, *facts: object) -> None:
        self._hash.update(repr(facts).encode())

    def finish(self) -> str:
        """Return the fingerprint, and give the copies symbols that no other problem uses."""
        fingerprint = self._hash.hexdigest()[:16]
        for index, copy in enumerate(self._copies):
            copy.__qualname__ = f"{copy.__name__.strip('<>')}_{index}_{fingerprint}"
        return fingerprint

    def jit(self, function: Any) -> Any:
        """A compiled copy of `function`. numba does the work at its first use."""
        function = getattr(function, "py_func", function)
        if not isinstance(function, types.FunctionType):
            raise Untranslatable(f"{function!r} is not a plain function")
        if function in self._done:
            if self._done[function] is None:
                raise Untranslatable(f"{function.__name__} calls itself")
            self.note("again", list(self._done).index(function))
            return self._done[function]
        self._done[function] = None
        if function.__kwdefaults__:
            raise Untranslatable(f"{function.__name__} has keyword-only defaults")
        for code in _codes(function.__code__):
            constants = [c for c in code.co_consts if not isinstance(c, types.CodeType)]
            self.note(code.co_code, code.co_names, code.co_freevars, code.co_argcount, constants)
        names = {name for code in _codes(function.__code__) for name in code.co_names}
        scope = {
            name: self._freeze(name, function.__globals__[name])
            for name in sorted(names & function.__globals__.keys())
        }
        cells = tuple(types.CellType(self._freeze(*pair)) for pair in _closure(function).items())
        defaults = tuple(self._freeze("a default", value) for value in function.__defaults__ or ())
        scope["__builtins__"] = builtins
        copy = types.FunctionType(function.__code__, scope, None, defaults or None, cells)
        self._copies.append(copy)
        self._done[function] = numba.njit(copy, boundscheck=True, forceinline=True, **NO_WRAPPERS)
        return self._done[function]

    def _freeze(self, name: str, value: Any) -> Any:
        if isinstance(value, list | range | tuple):
            return self._freeze_sequence(name, value)
        if isinstance(value, np.ndarray):
            value = np.array(value, order="C")
            self.cacheable &= value.nbytes <= _EMBEDDED_BYTES
            self.note(value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest())
        elif value is None or isinstance(value, int | float | complex | str | np.generic):
            self.note(type(value).__name__, value)
        elif (inspect.ismodule(value) or callable(value)) and _is_library(value):
            self.note(getattr(value, "__module__", None), getattr(value, "__name__", None))
        elif isinstance(getattr(value, "py_func", value), types.FunctionType):
            return self.jit(value)
        else:
            # numba may know it, but a hash cannot see inside it.
            self.cacheable = False
        return value

    def _freeze_sequence(self, name: str, value: Any) -> Any:
        self.note(type(value).__name__, len(value), getattr(value, "_fields", None))
        if not isinstance(value, tuple) and all(isinstance(v, int | float) for v in value):
            numbers = np.array(value)  # one type for all, so that a variable can index it
            return self._freeze(name, numbers if len(value) > 64 else tuple(numbers.tolist()))
        items = [self._freeze(name, item) for item in value]
        self.cacheable &= not hasattr(value, "_fields")
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)


def _closure(function: Any) -> dict[str, Any]:
    try:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:
        raise Untranslatable(f"{function.__name__} reads a variable that is not set yet") from None
    return dict(zip(function.__code__.co_freevars, cells, strict=True))


class _YieldToCall(ast.NodeTransformer):
    def visit_Yield(self, node: ast.Yield) -> ast.AST:
        arguments = [ast.Name("_sink", ast.Load()), node.value or ast.Constant(None)]
        return ast.Call(ast.Name("_emit", ast.Load()), arguments, [])


def _definition(function: Any) -> ast.FunctionDef | None:
    """The function's syntax tree, if its source is at hand and still matches its code."""
    try:
        definition = ast.parse(textwrap.dedent(inspect.getsource(function.__code__))).body[0]
    except (OSError, SyntaxError, IndexError):
        return None
    if not isinstance(definition, ast.FunctionDef) or function.__defaults__:
        return None
    nested = (ast.FunctionDef, ast.Lambda, ast.YieldFrom, ast.Nonlocal)
    is_simple = not any(isinstance(n, nested) for s in definition.body for n in ast.walk(s))
    return definition if is_simple and definition.name == function.__code__.co_name else None


def without_yield(generator: Any, emit: Any) -> Callable[..., Any] | None:
    """Rewrite `f(t, state, action)` to take a fourth argument, `_sink`, and to call
    `emit(_sink, x)` where it had `yield x`. Return None where that cannot be done.

    numba runs a generator as a state machine, three times slower than straight code, and wants
    every yield to have the same type.
    """
    definition = _definition(generator)
    if definition is None:
        return None
    definition.decorator_list, definition.returns = [], None
    for parameter in definition.args.args:
        parameter.annotation = None
    definition.args.args.append(ast.arg("_sink"))
    module = ast.fix_missing_locations(ast.Module([_YieldToCall().visit(definition)], []))
    scope = {**generator.__globals__, **_closure(generator), "_emit": emit}
    rewritten: dict[str, Any] = {}
    exec(compile(module, f"<{generator.__name__}>", "exec"), scope, rewritten)
    return rewritten[definition.name]
