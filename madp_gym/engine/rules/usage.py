"""What a function's bytecode reads and writes, and whose code it is."""

import collections
import dis
import functools
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_MUTATORS = {"append", "appendleft", "extend", "insert", "add", "update", "setdefault", "pop"}
_MUTATORS |= {"popleft", "popitem", "remove", "discard", "clear", "sort", "reverse", "fill"}
_ATTRIBUTE_LOADS = "LOAD_ATTR", "LOAD_METHOD"
_OUTER_LOADS = "LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF"
_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())


class Usage(NamedTuple):
    """The names in a function and in those nested in it."""

    globals: tuple[str, ...]
    names: frozenset[str]  # of globals and attributes
    texts: frozenset[str]
    imports: tuple[str, ...]
    assigned_globals: frozenset[str]
    assigned_attributes: frozenset[str]
    changed: frozenset[str]  # outer variables that it assigns, and containers that it alters
    read_back: frozenset[str]  # names that it loads other than to change them


def nested_codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested_codes(constant)


def _texts(constant: object) -> Iterator[str]:
    if isinstance(constant, str):
        yield constant
    elif isinstance(constant, tuple | frozenset):
        for item in constant:
            yield from _texts(item)


def _container(steps: list[dis.Instruction], last: int, outer: set[str]) -> str | None:
    """The name of what step `last` alters: both begin at the same place in the source."""

    def start(step: dis.Instruction) -> object:
        return step.positions and (step.positions.lineno, step.positions.col_offset)

    for first in reversed(range(last)):
        step = steps[first]
        is_variable = step.opname in _OUTER_LOADS or step.opname.startswith("LOAD_FAST")
        if is_variable and start(step) == start(steps[last]):
            name = step.argval if step.argval in outer else None
            for following in steps[first + 1 : last]:
                if following.opname not in _ATTRIBUTE_LOADS:
                    break
                name = following.argval
            return name
    return None


@functools.lru_cache(maxsize=1024)
def usage(code: types.CodeType) -> Usage:
    steps = [step for each in nested_codes(code) for step in dis.get_instructions(each)]

    def named(*operations: str) -> list[str]:
        return [step.argval for step in steps if step.opname in operations]

    assigned, attributes = named("STORE_GLOBAL", "DELETE_GLOBAL"), named("STORE_ATTR")
    globals_ = tuple(dict.fromkeys(named("LOAD_GLOBAL", "LOAD_NAME") + assigned))
    changed = assigned + [name for name in named("STORE_DEREF") if name in code.co_freevars]
    for index, step in enumerate(steps):
        is_mutator = step.opname in _ATTRIBUTE_LOADS and step.argval in _MUTATORS
        if is_mutator or step.opname in ("STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR"):
            changed += filter(None, [_container(steps, index, {*globals_, *code.co_freevars})])
    loads = collections.Counter(named(*_OUTER_LOADS, *_ATTRIBUTE_LOADS))
    return Usage(
        globals_,
        frozenset(name for each in nested_codes(code) for name in each.co_names),
        frozenset(_texts(tuple(named("LOAD_CONST", "RETURN_CONST")))),
        tuple(named("IMPORT_NAME")),
        frozenset(assigned),
        frozenset(attributes),
        frozenset(changed),
        frozenset(loads - collections.Counter(changed + attributes)),
    )


def is_library(module_name: str | None) -> bool:
    """Whether a module is Python's, an installed package's or ours, rather than the user's."""
    root = str(module_name).partition(".")[0]
    if root in ("madp_gym", "agents") or root in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(root), "__file__", None)
    return root != "__main__" and isinstance(file, str) and _is_installed(root, file)


@functools.cache
def _is_installed(package: str, file: str) -> bool:
    path = Path(file)
    if file.startswith(_INSTALLED) or not {"site-packages", "dist-packages"}.isdisjoint(path.parts):
        return True
    folder = path.parent.parent if path.stem == "__init__" else path.parent
    return any(folder.glob(f"{package}-*.dist-info"))  # as `pip install --target` leaves it
