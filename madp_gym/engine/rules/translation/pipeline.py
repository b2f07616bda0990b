"""Handing a translated function to numba, and saying in the user's terms why that failed."""

import functools
import linecache
import operator
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numba
from numba.core import compiler, compiler_machinery, ir, ir_utils, untyped_passes

from madp_gym.engine.native.jit import NO_WRAPPERS
from madp_gym.engine.rules.translation import arithmetic
from madp_gym.engine.rules.translation.inlining import Inliner
from madp_gym.engine.rules.translation.program import Program
from madp_gym.engine.rules.translation.substitutes import SUBSTITUTES
from madp_gym.engine.rules.translation.values import Untranslatable, constant
from madp_gym.engine.rules.translation.writer import Writer

_NOT_THE_USERS = str(Path(__file__).parents[2]), str(Path(numba.__file__).parent)
# What our intrinsics stand for.
_OURS = {"operate": "this operation", "compare": "a comparison", "select": "min or max"}
_OURS |= {"as_double": "using as a number a value", "convert": "a conversion"}


@functools.cache
def _helpers() -> dict[Any, Any]:
    return Program(SUBSTITUTES).roots


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Translate(compiler_machinery.FunctionPass):
    _name = "madp_translate"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        body = state.func_ir
        body.blocks = ir_utils.simplify_CFG(state.func_id.func.write_blocks(body.loc))
        body._definitions = ir_utils.build_definitions(body.blocks)  # noqa: SLF001 (no other way)
        state.typingctx.refresh()  # for the intrinsics that were made just now
        state.targetctx.refresh()
        return True


class _Compiler(compiler.CompilerBase):
    def compile_extra(self, function: Any) -> Any:
        try:
            return super().compile_extra(function)
        except Untranslatable:
            raise
        except Exception as error:  # numba reports unsupported code in many ways
            place = getattr(error, "loc", None)
            where = _shown(place.filename, place.line) if place else ""
            raise Untranslatable(_explained(error) + where) from error

    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_Translate, untyped_passes.FixupArgs)
        passes.finalize()
        return [passes]


def translated(program: Program, root: str, names: Sequence[str]) -> Callable[[Any], Any]:
    """A function of one argument for compiled code to call. numba does the work when it is."""

    def write_blocks(place: Any) -> dict[int, Any]:
        writer = Writer(place, program.data.n_slots)
        argument = writer.assign(
            ir.Arg("argument", 0, place), writer.scope.define("argument", place)
        )
        writer.call(arithmetic.open_checks)
        # Rules that always fail have no return of their own, from which to tell the result's type.
        never = writer.call(operator.not_, constant(True))
        with writer.when(never):
            writer.add(ir.Return(writer.assign(ir.Expr.cast(never, place)), place))
        try:
            result = Inliner(writer, _helpers(), names).call(program.roots[root], [argument], {})
            result = writer.assign(ir.Expr.cast(writer.variable(result), place))
        except Untranslatable as obstacle:
            where = _shown(writer.place.filename, writer.place.line)
            raise Untranslatable(f"{obstacle}{where}") from None
        writer.call(arithmetic.close_checks)
        writer.add(ir.Return(result, place))
        return writer.blocks

    def function(argument: Any) -> None:
        pass

    function.__qualname__ = f"{root}_{program.fingerprint}"
    vars(function)["write_blocks"] = write_blocks
    return numba.njit(function, pipeline_class=_Compiler, boundscheck=True, **NO_WRAPPERS)


def _shown(file: str, line: int) -> str:
    if file.startswith(_NOT_THE_USERS):
        return ""
    text = linecache.getline(file, line).strip()[:160]
    return f" ({file}, line {line}{': ' if text else ''}{text})"


def _explained(error: Exception) -> str:
    """The telling line of an error."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    if name := re.search(r"(?:Untyped global name|NameError: name) '(.*?) ?'", text):
        return f"{name[1]} does not compile"
    if call := re.search(r"No implementation of function.*?>>> (\w+)\((.*?)\)\n", text, re.DOTALL):
        return f"{_OURS.get(call[1], call[1])} of ({call[2][:200]}) does not compile"
    lines = [line.strip() for line in text.splitlines()]
    cause = next((x for x in lines if x and not x.startswith("Failed in")), type(error).__name__)
    return cause[:300]
