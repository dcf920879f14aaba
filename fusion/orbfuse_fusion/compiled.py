"""The decorators for compiled kernels, and their cache on disk.

Numba's own cache notices a change only in the file of the kernel itself. This one is keyed on
the text of every module that a kernel reaches, and on the constants that it reads.

That cache, and the options that spare a kernel its reference counts, are not in Numba's public
interface. Where they are missing, kernels are compiled without them. With ``NUMBA_DISABLE_JIT=1``
they run as plain Python.
"""

import contextlib
import hashlib
import pickle
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np

from orbfuse_fusion import notices
from orbfuse_fusion.private_folder import private_temporary_folder

try:
    from numba.core.caching import FunctionCache, NullCache
except ImportError:
    FunctionCache = NullCache = object

_Function = TypeVar("_Function", bound=Callable[..., Any])
_UNCACHED = f"orbfuse cannot keep its kernels with Numba {numba.__version__}, so every run compiles"


def _if_known(**options: bool) -> dict[str, bool]:
    """Return those of some private options that this Numba has."""
    known = getattr(getattr(numba.core, "cpu", None), "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(known, name)}


def kernel(function: _Function) -> _Function:
    """Compile a function to machine code on first use, and keep the result on disk."""
    return _cached(numba.njit(nogil=True, error_model="numpy")(function))  # type: ignore[no-any-return]


def lean_kernel(function: _Function) -> _Function:
    """Like ``kernel``, for a function that creates no array and so need not count references."""
    options = _if_known(_nrt=False)
    return _cached(numba.njit(nogil=True, error_model="numpy", **options)(function))  # type: ignore[no-any-return]


def part(function: _Function) -> _Function:
    """Mark a function that only kernels call and that creates no array. It compiles fastest."""
    options = _if_known(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)
    return cast(
        _Function, numba.extending.register_jitable(error_model="numpy", **options)(function)
    )


class _Cache(FunctionCache):  # type: ignore[misc]
    """A cache whose failures cost time, never the run."""

    def __init__(self, function: FunctionType) -> None:
        super().__init__(function)
        # Were the stamp kept elsewhere, a stale kernel would be loaded.
        if not all(hasattr(self._cache_file, name) for name in ("_source_stamp", "_load_index")):
            raise AttributeError("Numba's cache has changed")
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        self._cache_file._source_stamp = _fingerprint(self._function)
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            if (found := super().load_overload(signature, context)) is not None:
                return found
        with contextlib.suppress(OSError):
            self._forget_if_damaged()
        notices.announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)

    def _forget_if_damaged(self) -> None:
        try:
            self._cache_file._load_index()
        except (EOFError, pickle.UnpicklingError):
            self.flush()


class _NoCache(NullCache):  # type: ignore[misc]
    """Where nothing can be written, every run compiles, and says so."""

    def load_overload(self, signature: Any, context: Any) -> None:
        notices.announce_compiling()


def _cached(dispatcher: Any) -> Any:
    """Cache beside the source, else in the user's cache folder, else in a temporary one."""
    if not hasattr(dispatcher, "py_func"):
        # As in compiled code, an overflow or a NaN passes silently.
        return np.errstate(all="ignore")(dispatcher)
    try:
        dispatcher._cache = _Cache(dispatcher.py_func)
    except (AttributeError, TypeError):
        warnings.warn(_UNCACHED, RuntimeWarning, stacklevel=1)
    except RuntimeError:
        dispatcher._cache = _NoCache()
        with contextlib.suppress(OSError, RuntimeError):
            numba.config.CACHE_DIR = private_temporary_folder("kernels")
            dispatcher._cache = _Cache(dispatcher.py_func)
    return dispatcher


def _fingerprint(root: FunctionType) -> str:
    digest = hashlib.sha256()
    functions, modules = [root], {__name__}
    for function in functions:
        modules.add(function.__module__)
        for name in _names(function.__code__):
            value = function.__globals__.get(name)
            value = getattr(value, "py_func", value)
            if isinstance(value, FunctionType):
                if value not in functions and _same_package(value, root):
                    functions.append(value)
            elif isinstance(value, np.ndarray):
                digest.update(value.tobytes())
            elif isinstance(value, int | float | str | tuple):
                digest.update(repr(value).encode())
            elif isinstance(value, ModuleType | type) and _same_package(value, root):
                modules.add(_module_name(value))
    for module in sorted(modules):
        with contextlib.suppress(OSError, KeyError):
            digest.update(Path(sys.modules[module].__file__ or "").read_bytes())
    return digest.hexdigest()


def _same_package(value: Any, root: FunctionType) -> bool:
    package = _module_name(value).partition(".")[0]
    return package in (root.__module__.partition(".")[0], __package__)


def _module_name(value: Any) -> str:
    return str(value.__name__ if isinstance(value, ModuleType) else value.__module__)


def _names(code: CodeType) -> list[str]:
    nested = [
        name for inner in code.co_consts if isinstance(inner, CodeType) for name in _names(inner)
    ]
    return [*code.co_names, *nested]
