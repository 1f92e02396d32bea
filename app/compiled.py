"""The one numba decorator: cached on disk, free of the GIL, and transparent to type checking.

A kernel that is not in the cache is compiled by its first caller. A service cannot stand still for that, so it has
another process fill the cache (`filled_by`), and says what its callers do meanwhile (`IfMissing`).
"""

import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from enum import Enum, auto
from functools import partial
from typing import Any, Protocol, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import OmittedArg

from app.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

_LOOK_AGAIN_S = 0.25
_MAX_KERNELS_AWAITED = 200  # more than there are, so that none waits behind another

log = logging.getLogger("glycast.compiler")


class IfMissing(Enum):
    """What the call of a kernel does if it is not compiled yet. With the last two, another thread sees to that."""

    WAIT = auto()
    INTERPRET = auto()  # run as plain Python, which is quick enough for one patient's day
    RAISE = auto()


class NotCompiled(Exception):
    """The work can be done again once `ready` is."""

    def __init__(self, ready: "Future[object] | None" = None) -> None:
        self.ready = ready


class CacheFiller(Protocol):
    def is_at_work(self) -> bool:
        """Whether more kernels are to come. The first call sets it to work."""


class _Process:
    """What holds for all threads."""

    filler: CacheFiller | None = None
    if_missing = IfMissing.WAIT
    is_stopping = threading.Event()


_if_missing: ContextVar[IfMissing] = ContextVar("if_a_kernel_is_missing")
_is_interpreting = ContextVar("is_inside_an_interpreted_kernel", default=False)
_may_compile = ContextVar("may_compile", default=True)
_waiters = ThreadPoolExecutor(_MAX_KERNELS_AWAITED, "compiler")


def kernel(function: Function) -> Function:
    return _compiled(function)


def vector_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be reordered so that loops use vector instructions. NaN keeps its meaning."""
    return _compiled(function, fastmath={"reassoc", "contract", "arcp", "nsz"})


@contextmanager
def filled_by(filler: CacheFiller, if_missing: IfMissing) -> Iterator[None]:
    """For the life of a process. It compiles only what the filler has left out."""
    _Process.filler, _Process.if_missing = filler, if_missing
    try:
        yield
    finally:
        stop_waiting()


def stop_waiting() -> None:
    """For a process that is ending. Whoever waits for a kernel gets NotCompiled."""
    _Process.is_stopping.set()


def without_waiting() -> AbstractContextManager[None]:
    """In this block, a kernel that is not compiled yet runs as plain Python."""
    return _set(_if_missing, IfMissing.INTERPRET)


def without_interpreting() -> AbstractContextManager[None]:
    """For long work. In this block, a kernel that would have run as plain Python raises NotCompiled."""
    return _set(_if_missing, IfMissing.RAISE) if _Process.if_missing is IfMissing.INTERPRET else nullcontext()


def _compiled(function: Function, fastmath: bool | set[str] = False) -> Function:
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath)(function)
    if dispatcher is function:  # under NUMBA_DISABLE_JIT
        return function
    dispatcher._cache = KernelCache(function)
    compile_for = dispatcher._compile_for_args
    awaited: Future[object] | None = None

    def implementation_for(*arguments: object) -> object:
        nonlocal awaited
        if _is_interpreting.get():  # the compiled caller will hold its own copy of this kernel
            return partial(_call_plain, function)
        compile_it = partial(compile_for, *arguments)
        if_missing = _if_missing.get(_Process.if_missing)
        if if_missing is IfMissing.WAIT:
            return _wait_for(function.__name__, compile_it)
        if awaited is None or awaited.done():
            if loaded := _load_unless_busy(compile_it):
                return loaded
            awaited = _waiters.submit(_wait_for, function.__name__, compile_it)
        if if_missing is IfMissing.RAISE:
            raise NotCompiled(awaited)
        return partial(_interpret, function, awaited)

    # numba calls this only when it has no code for the arguments' types, and then calls what it returns. It has no
    # public hook that comes before its global lock.
    dispatcher._compile_for_args = implementation_for
    return cast(Function, dispatcher)


def _wait_for(name: str, compile_it: Callable[[], object]) -> object:
    while _Process.filler is not None:
        if loaded := _load(compile_it):
            return loaded
        if _Process.is_stopping.is_set():
            raise NotCompiled
        if not _Process.filler.is_at_work():
            log.info("a kernel is not in the cache, and is compiled now", extra={"fields": {"kernel": name}})
            break
        _Process.is_stopping.wait(_LOOK_AGAIN_S)
    return compile_it()


def _load(compile_it: Callable[[], object]) -> object | None:
    """From the cache alone."""
    try:
        with _set(_may_compile, False):
            return compile_it()
    except _NotCached:
        return None


def _load_unless_busy(compile_it: Callable[[], object]) -> object | None:
    """Loading takes the compiler's lock, which a thread that compiles holds for seconds."""
    if not global_compiler_lock._lock.acquire(blocking=False):
        return None
    try:
        return _load(compile_it)
    finally:
        global_compiler_lock._lock.release()


def _interpret(function: Callable[..., object], awaited: "Future[object]", *arguments: object) -> object:
    try:
        with _set(_is_interpreting, True), np.errstate(all="ignore"):
            return _as_compiled_code_returns(_call_plain(function, *arguments))
    except (ArithmeticError, ValueError) as error:  # where compiled code goes on with an infinity or NaN
        raise NotCompiled(awaited) from error


def _call_plain(function: Callable[..., object], *arguments: object) -> object:
    """numba has wrapped the default of each argument that was left out."""
    return function(*(each.value if isinstance(each, OmittedArg) else each for each in arguments))


def _as_compiled_code_returns(result: object) -> object:
    """With Python's numbers in place of NumPy's, which JSON cannot hold."""
    if isinstance(result, np.generic):
        return result.item()
    if isinstance(result, tuple):
        return getattr(result, "_make", tuple)(map(_as_compiled_code_returns, result))
    return result


@contextmanager
def _set(variable: ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


class _NotCached(BaseException):
    """It is not an Exception, which numba would wrap."""


class _StopAtCompile(event.Listener):
    def on_start(self, _event: object) -> None:
        if not _may_compile.get():
            raise _NotCached

    def on_end(self, _event: object) -> None:
        pass


event.register("numba:compile", _StopAtCompile())
