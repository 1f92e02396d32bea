"""The one numba decorator: cached on disk, free of the GIL, and transparent to type checking."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_may_wait: ContextVar[bool] = ContextVar("may_wait_for_the_compiler", default=True)
_compiler = ThreadPoolExecutor(1, "compiler")


def kernel(function: Function) -> Function:
    return _compiled(function)


def vector_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be reordered so that loops use vector instructions. NaN keeps its meaning."""
    return _compiled(function, fastmath={"reassoc", "contract", "arcp", "nsz"})


@contextmanager
def without_waiting() -> Iterator[None]:
    """In this block, a kernel that is not compiled yet runs as plain Python, while another thread compiles it."""
    token = _may_wait.set(False)
    try:
        yield
    finally:
        _may_wait.reset(token)


def _compiled(function: Function, fastmath: bool | set[str] = False) -> Function:
    dispatcher: Any = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=fastmath)(function)
    if dispatcher is function:  # under NUMBA_DISABLE_JIT
        return function
    compile_for = dispatcher._compile_for_args
    compiling: Future[object] | None = None

    def implementation_for(*arguments: object, **keywords: object) -> object:
        nonlocal compiling
        if _may_wait.get():
            return compile_for(*arguments, **keywords)
        if compiling is None or compiling.done():
            compiling = _compiler.submit(compile_for, *arguments, **keywords)
        return function

    # numba calls this only when it has no code for the arguments' types, and then calls what it returns. It has no
    # public hook that comes before its global lock.
    dispatcher._compile_for_args = implementation_for
    return cast(Function, dispatcher)
