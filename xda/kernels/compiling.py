"""How kernels are compiled, cached and announced."""

import gc
import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numba
from numba.core import event

# There is no fastmath, so the order of every sum is the one written.
_OPTIONS = {"nogil": True, "error_model": "numpy"}

# numba notices edits only in a kernel's own file. Naming the cache after all the files keeps a
# kernel from running an outdated step of another.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_FINGERPRINT = hashlib.sha256(_SOURCES).hexdigest()[:8]


def _known_options(**options: bool) -> dict[str, bool]:
    """Those of these undocumented options that numba has. Without them kernels are only slower."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


# Kernels allocate nothing, so they need no reference counts (`_nrt`): that makes array views free.
# Leaving out those and the unused wrappers shortens compiling.
_KERNEL_OPTIONS = _OPTIONS | _known_options(_nrt=False, no_cfunc_wrapper=True)
_STEP_OPTIONS = _KERNEL_OPTIONS | _known_options(no_cpython_wrapper=True)


def kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    function.__qualname__ += f"_{_FINGERPRINT}"
    try:
        dispatcher = numba.njit(cache=True, **_KERNEL_OPTIONS)(function)
    except RuntimeError:  # nowhere to write: a read-only installation and home
        return cast(Function, numba.njit(**_KERNEL_OPTIONS)(function))
    if "_nrt" in _KERNEL_OPTIONS:
        with suppress(AttributeError):
            _load_without_compiler(dispatcher._cache)
    return cast(Function, dispatcher)


def step[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(**_STEP_OPTIONS)(function))


def inlined[Function: Callable[..., Any]](function: Function) -> Function:
    """A step that is compiled only as a part of its callers: quicker, if it is short or has one."""
    return cast(Function, numba.njit(inline="always", **_STEP_OPTIONS)(function))


def _load_without_compiler(cache: Any) -> None:
    """Save the second that numba spends loading its compiler before the first look-up.

    Kernels without reference counts call nothing of numba's at run time. The short way is private
    to numba, so the usual one takes over wherever it does not fit.
    """
    usual, short = cache.load_overload, cache._load_overload

    def load(*arguments: Any, **keywords: Any) -> Any:
        try:
            return short(*arguments, **keywords)
        except AttributeError, OSError, TypeError:
            return usual(*arguments, **keywords)

    cache.load_overload = load


class _Pause(event.Listener):  # type: ignore[misc]
    """Explains the pause, once in a process, and shortens it by a tenth by collecting no garbage.

    numba compiles one function at a time, with those that it calls inside.
    """

    announced, outermost = False, None

    def on_start(self, started: Any) -> None:
        if not started.data["dispatcher"].__module__.startswith("xda."):
            return
        if not self.announced:
            self.announced = True
            logging.getLogger("xda").warning(
                "xda is compiling its kernels. This takes some seconds; later runs reuse them."
            )
        if self.outermost is None and gc.isenabled():
            self.outermost = started.data["dispatcher"]
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self.outermost:
            self.outermost = None
            gc.enable()


event.register("numba:compile", _Pause())
