"""`state.name` in compiled rules.

There a state is a plain tuple: numba cannot join a named one with another, or return it from one
branch and a plain one from the next. So while a problem compiles, its axes are fields of any tuple
of the right length.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

from numba.core import types
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic

_names: contextvars.ContextVar[tuple[str, ...]] = contextvars.ContextVar("axes", default=())


@contextlib.contextmanager
def axes_as_fields(names: tuple[str, ...]) -> Iterator[None]:
    token = _names.set(names)
    try:
        yield
    finally:
        _names.reset(token)


@infer_getattr
class _Fields(AttributeTemplate):
    key = types.BaseAnonymousTuple

    def generic_resolve(self, state: Any, name: str) -> Any:  # type: ignore[override]
        names = _names.get()
        return state[names.index(name)] if name in names and len(state) == len(names) else None


@lower_getattr_generic(types.BaseAnonymousTuple)
def _load(context: Any, builder: Any, state: Any, value: Any, name: str) -> Any:
    index = _names.get().index(name)
    return impl_ret_borrowed(context, builder, state[index], builder.extract_value(value, index))
