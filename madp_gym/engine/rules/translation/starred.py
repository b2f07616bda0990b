"""`first, *rest = state`, which numba's reader of bytecode does not know."""

import contextlib
from collections.abc import Iterator
from typing import Any

from numba.core import byteflow, interpreter, ir


def _trace(runner: Any, state: Any, step: Any) -> None:
    after, before = divmod(step.arg, 256)
    source, whole = state.pop(), state.make_temp()
    parts = [state.make_temp() for _ in range(before + 1 + after)]
    state.append(step, source=source, whole=whole, parts=parts)
    for part in reversed(parts):
        state.push(part)


def _interpret(reader: Any, step: Any, source: str, whole: str, parts: list[str]) -> None:
    after, before = divmod(step.arg, 256)
    split = ir.Expr("starred", reader.loc, value=reader.get(source), before=before, after=after)
    reader.store(split, whole)
    for index, part in enumerate(parts):
        reader.store(ir.Expr.static_getitem(reader.get(whole), index, None, reader.loc), part)


@contextlib.contextmanager
def reading_stars() -> Iterator[None]:
    """For use under numba's compiler lock, so that no one else's function is read this way."""
    owners: Any = byteflow.TraceRunner, interpreter.Interpreter
    before = [vars(owner).get("op_UNPACK_EX") for owner in owners]
    owners[0].op_UNPACK_EX, owners[1].op_UNPACK_EX = _trace, _interpret
    try:
        yield
    finally:
        for owner, original in zip(owners, before, strict=True):
            del owner.op_UNPACK_EX
            if original:
                owner.op_UNPACK_EX = original
