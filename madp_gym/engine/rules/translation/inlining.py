"""Copying a function and all that it calls into one function."""

import inspect
from typing import Any

from numba.core import ir

from madp_gym.engine.rules.translation.calls import Calls
from madp_gym.engine.rules.translation.flow import Flow, Refused, flow_of
from madp_gym.engine.rules.translation.frame import Consumer, Frame, Once
from madp_gym.engine.rules.translation.values import (
    Function,
    Generator,
    Known,
    Untranslatable,
    Value,
    constant,
    items_of,
    tuple_of,
)
from madp_gym.engine.rules.translation.writer import Writer


class Inliner(Calls):
    def __init__(self, writer: Writer, helpers: dict[Any, Value], names: Any) -> None:
        super().__init__(writer, helpers, names)
        self._active: list[Function] = []

    def flow(self, function: Function) -> Flow:
        code = function.code
        try:
            return flow_of(code, code.co_filename, frozenset(function.outer))
        except Exception as error:  # numba reports bytecode that it cannot read in many ways
            line = getattr(error, "line", None) or getattr(getattr(error, "loc", 0), "line", None)
            self.writer.place = ir.Loc(code.co_filename, line or code.co_firstlineno)
            if isinstance(error, Refused):
                raise
            raise Untranslatable(str(error).strip().partition("\n")[0]) from error

    def bind(self, function: Function, arguments: Any, keywords: Any) -> dict[str, Value]:
        parameters = self.flow(function).parameters
        try:
            bound = inspect.Signature(list(parameters.values())).bind_partial(
                *arguments, **keywords
            )
        except TypeError as error:
            raise Untranslatable(f"calling {function.code.co_name} fails: {error}") from None
        given = function.defaults | bound.arguments
        for name, parameter in parameters.items():
            if parameter.kind == parameter.VAR_POSITIONAL:
                given[name] = tuple_of(given.get(name, ()))
            elif parameter.kind == parameter.VAR_KEYWORD:
                pairs = given.get(name, {}).items()
                given[name] = Known({}, entries={k: (constant(k), v) for k, v in pairs})
            elif name not in given:
                raise Untranslatable(f"{function.code.co_name} is called without {name!r}")
        return given

    def inline(
        self,
        function: Function,
        arguments: dict[str, Value],
        on_return: Consumer | None = None,
        on_yield: Consumer | None = None,
    ) -> Value:
        if not function.is_ours and sum(f.code is function.code for f in self._active) > 2:
            raise Untranslatable(f"{function.code.co_name} calls itself")
        self._active.append(function)
        place = self.writer.place
        result = Frame(self, function, arguments, on_return, on_yield).run()
        self._active.pop()
        self.writer.place = place
        return result

    def generate(self, generator: Generator, consumer: Consumer, *, unroll: bool = False) -> None:
        if generator.is_used:
            raise Untranslatable("a generator that is used twice does not compile")
        generator.is_used = True
        function, arguments = generator.function, generator.arguments
        source: Value = arguments.get("implicit0")
        items = self.listed(source) if unroll else items_of(source)
        if items is not None and (unroll or len(items) <= 12 or not source.slot):
            for item in items:
                self.inline(function, {"implicit0": Once(item)}, on_yield=consumer)
        else:
            self.inline(function, self.iterating(arguments), on_yield=consumer)

    def iterating(self, arguments: dict[str, Value]) -> dict[str, Value]:
        """A comprehension's argument is left as the iterable, until it is known how it is used."""
        if "implicit0" not in arguments:
            return arguments
        return {"implicit0": self.iterator(arguments["implicit0"])}
