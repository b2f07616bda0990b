"""A function's bytecode as numba's IR, with the facts about its variables that inlining needs."""

import collections
import dis
import functools
import inspect
import types
from typing import Any, NamedTuple

from numba.core import analysis, compiler, ir

from madp_gym.engine.rules.translation.starred import reading_stars
from madp_gym.engine.rules.translation.values import Untranslatable

_REFUSED = {
    "PUSH_EXC_INFO": "`try` or `with`",
    "STORE_GLOBAL": "assigning a global",
    "IMPORT_NAME": "`import` inside a function",
    "GET_YIELD_FROM_ITER": "`yield from`",
    "MATCH_CLASS": "a class pattern",
    "MATCH_SEQUENCE": "a sequence pattern",
    "MATCH_MAPPING": "a mapping pattern",
    "DICT_MERGE": "a call with **",
}


class Outer(NamedTuple):
    """Stands for a global or a free variable."""

    name: str


class Refused(Untranslatable):
    def __init__(self, construct: str, line: int | None) -> None:
        super().__init__(f"{construct} does not compile")
        self.line = line


class Flow:
    """`order` lists the blocks so that, loops aside, each comes after those that lead to it."""

    def __init__(self, code: types.CodeType, outer: frozenset[str]) -> None:
        _refuse_constructs(code)
        cells = tuple(types.CellType(Outer(name)) for name in code.co_freevars)
        function = types.FunctionType(code, {name: Outer(name) for name in outer}, closure=cells)
        self.parameters = inspect.signature(function).parameters
        with reading_stars():
            self.blocks = compiler.run_frontend(function).blocks
        self.has_star = any(step.opname == "UNPACK_EX" for step in dis.get_instructions(code))
        self._return_early()
        self.graph = analysis.compute_cfg_from_blocks(self.blocks)
        self.order = self._ordered()
        self.definitions: dict[str, list[Any]] = collections.defaultdict(list)
        self.uses: dict[str, list[Any]] = collections.defaultdict(list)
        for label in self.order:
            for statement in self.blocks[label].body:
                used = statement.list_vars()
                if isinstance(statement, ir.Assign):
                    self.definitions[statement.target.name].append(statement.value)
                    used.remove(statement.target)
                for variable in used:
                    self.uses[variable.name].append(
                        getattr(statement, "value", None)
                        if isinstance(statement, ir.Assign)
                        else statement
                    )
        self.maybe_unset = {name for name in self._read_first() if not name.startswith("$")}
        self.reassigned = self.maybe_unset | {n for n in list(self.definitions) if self._varies(n)}

    def _read_first(self) -> set[str]:
        """The variables that some path reads before it assigns them."""
        facts = analysis.compute_use_defs(self.blocks)
        live, size = {label: set(facts.usemap[label]) for label in self.order}, -1
        while size < (size := sum(map(len, live.values()))):
            for label in reversed(self.order):
                for following in self.blocks[label].terminator.get_targets():
                    live[label] |= live[following] - facts.defmap[label]
        return live[self.order[0]]

    def _ordered(self) -> list[int]:
        """Reverse post-order."""
        first = min(self.blocks)
        seen, order, stack = {first}, [], [first]
        while stack:
            targets = self.blocks[stack[-1]].terminator.get_targets()
            if unseen := [label for label in targets if label not in seen]:
                stack.append(max(unseen))
                seen.add(stack[-1])
            else:
                order.append(stack.pop())
        return order[::-1]

    def _varies(self, name: str) -> bool:
        """numba copies the stack into `$phi`s at each jump, though often it has not changed."""
        if len(self.definitions[name]) == 1:
            return False
        origins, seen, waiting = set(), {name}, [name]
        while waiting and name.startswith("$phi"):
            for value in self.definitions[waiting.pop()]:
                if not isinstance(value, ir.Var):
                    return True
                if not value.name.startswith("$phi"):
                    origins.add(value.name)
                elif value.name not in seen:
                    seen.add(value.name)
                    waiting.append(value.name)
        return len(origins) != 1 or len(self.definitions[origins.pop()]) != 1

    def _return_early(self) -> None:
        """Give each arm of `return x if c else y` its own return, so their types may differ."""
        for block in self.blocks.values():
            if not isinstance(block.terminator, ir.Jump) or len(block.body) < 2:
                continue
            last, following = block.body[-2], self.blocks[block.terminator.target].body
            if len(following) != 2 or not isinstance(following[1], ir.Return):
                continue
            cast = following[0].value
            is_cast = isinstance(cast, ir.Expr) and cast.op == "cast"
            if is_cast and isinstance(last, ir.Assign) and last.target.name == cast.value.name:
                result = block.scope.make_temp(last.loc)
                block.body[-2:] = (
                    ir.Assign(last.value, result, last.loc),
                    ir.Return(result, last.loc),
                )

    def may_be_set(self, name: str, label: int) -> bool:
        """Whether any path to the end of a block assigns the variable."""
        seen, waiting = {label}, [label]
        while waiting:
            if self.blocks[label := waiting.pop()].find_variable_assignment(name):
                return True
            earlier = {each for each, _ in self.graph.predecessors(label)} - seen
            seen |= earlier
            waiting += earlier
        return False

    def only_use(self, name: str) -> Any:
        return self.uses[name][0] if len(self.uses[name]) == 1 else None

    def is_returned(self, name: str) -> bool:
        """Whether a temporary goes straight to `return`."""
        use = self.only_use(name) if name.startswith("$") else None
        return isinstance(use, ir.Return) or getattr(use, "op", None) == "cast"

    @functools.cached_property
    def yields_once_per_item(self) -> bool:
        """For a generator expression: whether it has one `for`, and no `if` after it."""
        loops = list(self.graph.loops().values())
        (label,) = (
            label
            for label in self.order
            if any(isinstance(getattr(s, "value", 0), ir.Yield) for s in self.blocks[label].body)
        )
        ends = [end for end, _ in self.graph.predecessors(loops[0].header) if end in loops[0].body]
        return len(loops) == 1 and all(label in self.graph.dominators()[end] for end in ends)


def _refuse_constructs(code: types.CodeType) -> None:
    line = code.co_firstlineno
    for step in dis.get_instructions(code):
        line = (step.positions and step.positions.lineno) or line
        if step.opname in _REFUSED:
            raise Refused(_REFUSED[step.opname], line)
        if step.opname == "STORE_DEREF" and step.argval in code.co_freevars:
            raise Refused("assigning a nonlocal", line)


@functools.lru_cache(maxsize=512)
def flow_of(code: types.CodeType, file: str, outer: frozenset[str]) -> Flow:
    """Equal code in two files differs in its places, so the file is part of the key."""
    return Flow(code, outer)
