"""One inlined call, copied statement by statement."""

import copy
import operator
from collections.abc import Callable
from typing import Any

from numba.core import ir, ir_utils

from madp_gym.engine.rules.translation.calls import Calls
from madp_gym.engine.rules.translation.flow import Outer
from madp_gym.engine.rules.translation.values import (
    Function,
    Generator,
    Known,
    Untranslatable,
    Value,
    constant,
    is_a,
    is_constant,
    items_of,
    tuple_of,
)

Consumer = Callable[[Value], object]
# What a call gives whose own returns have gone to the consumer already.
_DELIVERED = constant(None)


class Once:
    """The iterator of a generator expression that is written out for one of its items."""

    def __init__(self, item: Value) -> None:
        self.item = item


class Frame:
    """A variable that is assigned once stands for its value, however abstract."""

    def __init__(
        self,
        inliner: Calls,
        function: Function,
        arguments: dict[str, Value],
        on_return: Consumer | None,
        on_yield: Consumer | None,
    ) -> None:
        self._inliner, self._writer, self._function = inliner, inliner.writer, function
        self._arguments, self._on_return, self._on_yield = arguments, on_return, on_yield
        self._flow = flow = inliner.flow(function)
        self._labels = {label: self._writer.label() for label in flow.order}
        self._exit = self._writer.label()
        self._values: dict[str, Value] = {}
        self._variables = {name: self._writer.new(name) for name in sorted(flow.reassigned)}
        self._is_set = {n: self._writer.store(constant(False)) for n in sorted(flow.maybe_unset)}
        self._returns: list[tuple[Any, Value]] = []

    def run(self) -> Value:
        writer, flow = self._writer, self._flow
        for label in flow.order:
            if label != flow.order[0]:
                writer.start(self._labels[label])
            self._label, body = label, flow.blocks[label].body
            if isinstance(body[-1], ir.Raise | ir.StaticRaise):
                writer.fail()
            for statement in body:
                if writer.block is None:
                    break
                if not self._function.is_ours:
                    writer.place = statement.loc
                self._statement(statement)
        result = self._merged([value for _, value in self._returns])
        for block, _ in self._returns:
            writer.block = block
            writer.jump(self._exit)
        writer.start(self._exit)
        return result

    def _merged(self, values: list[Value]) -> Value:
        """One value for the results of all the returns. Tuples of one length stay tuples."""
        if not values or all(is_constant(value, type(None)) for value in values):
            return constant(None)
        if all(value is values[0] for value in values):
            return values[0]
        rows = [items_of(value) if is_a(value, tuple) else None for value in values]
        if None not in rows and len({len(row or ()) for row in rows}) == 1:
            columns = [self._merged(list(column)) for column in zip(*rows, strict=True)]
            return tuple_of(columns, max(value.fields for value in values))
        result = self._writer.new("result")
        for (block, _), value in zip(self._returns, values, strict=True):
            self._writer.block = block
            self._writer.store(value, result)
        return result

    def read(self, name: str) -> Value:
        if name in self._is_set:
            may_be_set = self._flow.may_be_set(name, self._label)
            with self._writer.when(
                self._is_set[name] if may_be_set else constant(False), holds=False
            ):
                self._writer.fail()
        if name in self._variables:
            return self._writer.assign(self._variables[name])
        if name not in self._values:
            is_hidden = name.startswith("$")  # numba loses the value of some
            raise Untranslatable(
                "this `:=` does not compile" if is_hidden else f"{name!r} is not set"
            )
        return self._values[name]

    def outer(self, name: str) -> Value:
        function, parent = self._function, self._function.parent
        if parent and name in function.code.co_freevars:
            return parent.read(name) if parent.has_cell(name) else parent.outer(name)
        if name not in function.outer:
            raise Untranslatable(f"{name!r} is not defined")
        return function.outer[name]

    def has_cell(self, name: str) -> bool:
        return name in self._function.code.co_cellvars

    def _statement(self, statement: Any) -> None:
        writer = self._writer
        if isinstance(statement, ir.Assign):
            name = statement.target.name
            value = self._evaluate(statement.value, name)
            if isinstance(value, Generator) and not name.startswith("$"):
                value = self._inliner.concrete(value) if len(self._flow.graph.loops()) else value
            if name in self._variables:
                writer.store(self._inliner.concrete(value), self._variables[name])
            self._values[name] = value
            if name in self._is_set:
                writer.store(constant(True), self._is_set[name])
        elif isinstance(statement, ir.Jump):
            writer.jump(self._labels[statement.target])
        elif isinstance(statement, ir.Branch):
            targets = self._labels[statement.truebr], self._labels[statement.falsebr]
            writer.branch(self.read(statement.cond.name), *targets)
        elif isinstance(statement, ir.Return):
            self._return(self.read(statement.value.name))
        elif isinstance(statement, ir.SetItem | ir.SetAttr | ir.DelItem):
            if isinstance(target := self.read(statement.target.name), Known):
                raise Untranslatable(f"changing {target.name or 'this'} does not compile")
            writer.add(self._copied(statement))
        elif not isinstance(statement, ir.Del):
            raise Untranslatable(f"this statement ({type(statement).__name__}) does not compile")

    def _return(self, value: Value) -> None:
        if self._on_return and value is not _DELIVERED:
            self._on_return(value)
        if self._writer.block is not None:
            self._returns.append((self._writer.block, constant(None) if self._on_return else value))
        self._writer.block = None

    def _copied(self, node: Any) -> Any:
        """The same statement or expression, on this frame's values."""

        def replace(variable: Any, _: None = None) -> Any:
            return self._writer.variable(self._inliner.concrete(self.read(variable.name)))

        if isinstance(node, ir.Expr):
            fields = node._kws.items()  # noqa: SLF001 (an expression has no public list of them)
            parts = {key: ir_utils.visit_vars_inner(part, replace, None) for key, part in fields}
            return ir.Expr(node.op, self._writer.place, **parts)
        copied = copy.copy(node)
        ir_utils.visit_vars_stmt(copied, replace, None)
        return copied

    def _evaluate(self, node: Any, target: str) -> Value:
        if isinstance(node, ir.Var):
            return self.read(node.name)
        if isinstance(node, ir.Arg):
            return self._arguments[node.name.replace(".", "implicit")]
        if isinstance(node, ir.Const):
            return constant(node.value)
        if isinstance(node, ir.Global | ir.FreeVar):
            if isinstance(node.value, Outer) or node.value is ir.UNDEFINED:
                return self.outer(node.name)
            return Known(node.value, node.name, is_constant=True)
        if isinstance(node, ir.Yield):
            assert self._on_yield
            self._on_yield(self.read(node.value.name))
            return constant(None)
        value = self._expression(node, target)
        return self._writer.assign(self._copied(node)) if value is None else value

    def _expression(self, node: Any, target: str) -> Value | None:
        """Its value, or None to leave it to numba."""
        inliner, is_checked = self._inliner, self._function.is_checked
        use = self._flow.only_use(target)
        used_by = getattr(use, "op", None)

        def read(variable: Any) -> Value:
            return self.read(variable.name)

        match node.op:
            case "cast":
                return read(node.value)
            case "binop" | "inplace_binop":
                operation = node.immutable_fn if node.op == "inplace_binop" else node.fn
                return inliner.binary(
                    operation, read(node.lhs), read(node.rhs), is_checked, node.fn
                )
            case "unary":
                return inliner.unary(node.fn, read(node.value), is_checked)
            case "getattr":
                return inliner.attribute(read(node.value), node.attr)
            case "getitem":
                return inliner.item(read(node.value), read(node.index))
            case "static_getitem":
                return inliner.item(read(node.value), constant(node.index))
            case "exhaust_iter":
                items = items_of(value := inliner.concrete(read(node.value), as_tuple=True))
                if items is None:
                    variable = self._writer.variable(value)
                    return self._writer.assign(
                        ir.Expr.exhaust_iter(variable, node.count, self._writer.place)
                    )
                if len(items) != node.count:
                    self._writer.fail()
                return value
            case "starred":
                items = inliner.listed(inliner.concrete(read(node.value), as_tuple=True))
                if items is None or len(items) < node.before + node.after:
                    raise Untranslatable("a starred name compiles only for a tuple of known length")
                stop = len(items) - node.after
                rest = Known([], items=items[node.before : stop])
                return tuple_of([*items[: node.before], rest, *items[stop:]])
            case "build_tuple":
                return tuple_of(
                    ()
                    if used_by == "make_function" and use.closure and use.closure.name == target
                    else map(read, node.items)
                )
            case "build_list" | "build_set" if node.items and self._is_only_read(target):
                kind: Any = [] if node.op == "build_list" else frozenset()
                return Known(kind, items=tuple(map(read, node.items)))
            case "build_map" if node.items:
                return inliner.display([(read(key), read(value)) for key, value in node.items])
            case "make_function":
                return self._closure(node)
            case "getiter":
                value = read(node.value)
                return (
                    value
                    if used_by == "call" or isinstance(value, Once)
                    else inliner.iterator(value)
                )
            case "iternext" if isinstance(once := read(node.value), Once):
                self._labels[self._label] = self._exit
                return tuple_of([once.item, constant(True)])
            case "pair_first" | "pair_second" if items := items_of(read(node.value)):
                return items[node.op == "pair_second"]
            case "iternext" | "pair_first":
                result = self._writer.assign(self._copied(node))
                if example := self._writer.examples.get(read(node.value).name):
                    self._writer.examples[result.name] = example
                return result
            case "call":
                return self._call(node, target)
        return None

    def _is_only_read(self, name: str) -> bool:
        """Whether a list or set is indexed, searched or returned, and so can be a tuple."""
        reads = "getitem", "static_getitem", "getiter", "exhaust_iter"
        uses = self._flow.uses[name]
        operations = {use.fn if getattr(use, "op", None) == "binop" else None for use in uses}
        is_searched = operations == {operator.contains}
        is_searched |= self._flow.has_star and operations == {operator.add}
        is_result = self._on_return is not None and self._flow.is_returned(name)
        return is_searched or is_result or all(getattr(use, "op", None) in reads for use in uses)

    def _closure(self, node: Any) -> Function:
        function, given = self._function, node.defaults or ()
        values = (
            [self.read(v.name) for v in given]
            if isinstance(given, tuple)
            else self.read(given.name).items
        )
        names = node.code.co_varnames[: node.code.co_argcount]
        defaults = dict(zip(names[::-1], values[::-1], strict=False))
        return Function(
            node.code, function.is_ours, function.is_checked, function.outer, defaults, self
        )

    def _call(self, node: Any, target: str) -> Value | None:
        arguments = [self.read(argument.name) for argument in node.args]
        keywords = {name: self.read(argument.name) for name, argument in node.kws}
        function = self.read(node.func.name)
        if node.vararg:
            more = self._inliner.concrete(self.read(node.vararg.name), as_tuple=True)
            if items_of(more) is None:
                raise Untranslatable("a call with * of this value does not compile")
            arguments += more.items
        if self._on_return and self._flow.is_returned(target):
            self._inliner.deliver(self._on_return, function, arguments, keywords)
            return _DELIVERED
        return self._inliner.call(function, arguments, keywords, self._function.is_checked)
