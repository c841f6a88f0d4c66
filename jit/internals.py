"""Checks for the private names of Numba that the cache and the pipelines use.

Where one is missing, kernels are compiled in Numba's own way, or are not cached.
"""

from __future__ import annotations

import pkgutil


def _exist(*names: str) -> bool:
    try:
        for name in names:
            pkgutil.resolve_name(f"numba.{name}")
    except (ImportError, AttributeError):
        return False
    return True


HAS_PIPELINES = _exist(
    "core.compiler.Compiler.compile_extra",
    "core.codegen.JITCPUCodegen._module_pass_manager",
    "core.codegen.JITCPUCodegen.set_env",
    *(
        f"core.codegen.JITCodeLibrary.{name}"
        for name in (
            *("_optimize_functions", "_optimize_final_module", "_finalize_final_module"),
            *("get_pointer_to_function", "enable_object_caching"),
        )
    ),
)
HAS_CACHE = _exist(
    "core.caching.NullCache",
    "core.caching.FunctionCache.load_overload",
    "core.caching.IndexDataCacheFile._load_index",
)
HAS_POOL = _exist("np.ufunc.parallel._is_initialized", "np.ufunc.parallel.NUM_THREADS")
