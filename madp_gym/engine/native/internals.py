"""The parts of numba that we use and that it does not promise to keep, and one error for them."""

import importlib.metadata
import pkgutil

from madp_gym.errors import CompilerError

_USED = {
    "numba.core.analysis": "compute_cfg_from_blocks compute_use_defs",
    "numba.core.byteflow": "TraceRunner",
    "numba.core.caching": "CacheImpl._locator_classes",
    "numba.core.cgutils": "get_or_insert_function if_unlikely unpack_tuple",
    "numba.core.codegen": "JITCodeLibrary._finalize_dynamic_globals",
    "numba.core.compiler": "run_frontend CompilerBase DefaultPassBuilder.define_nopython_pipeline",
    "numba.core.compiler_machinery": "FunctionPass register_pass PassManager.add_pass_after",
    "numba.core.event": "Listener install_listener register",
    "numba.core.imputils": "impl_ret_borrowed lower_setattr_generic",
    "numba.core.ir": "Block Expr Scope StaticRaise UNDEFINED",
    "numba.core.ir_utils": "build_definitions simplify_CFG visit_vars_inner visit_vars_stmt",
    "numba.core.typing.templates": "AttributeTemplate",
    "numba.core.untyped_passes": "FixupArgs",
    "numba.np.arrayobj": "populate_array",
    "numba.np.numpy_support": "as_dtype",
    "llvmlite.binding": "add_symbol get_host_cpu_features",
}
_KNOWN_TO_WORK = "numba>=0.61,<0.69"


def broken(error: Exception) -> CompilerError:
    try:
        version = importlib.metadata.version("numba")
    except importlib.metadata.PackageNotFoundError:
        version = "(not installed)"
    cause = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
    return CompilerError(
        f"this needs compiled code, which madp-gym cannot make with numba {version} ({cause}). "
        f'Install a version that it knows: pip install "{_KNOWN_TO_WORK}"'
    )


def require_internals() -> None:
    try:
        for module, names in _USED.items():
            for name in names.split():
                pkgutil.resolve_name(f"{module}:{name}")
    except (ImportError, AttributeError) as error:
        raise broken(error) from error
