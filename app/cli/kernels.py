"""Compile the kernels in a process of their own, since that holds the GIL and leaves some 200 MB behind."""

import fcntl
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli.background import Child
from app.settings import Settings

if TYPE_CHECKING:
    from subprocess import Popen

    from app.compiled import IfMissing
    from app.store.registry.registry import Registry

_COMPILER = Child("app.cli.main", ["compile", "--with-parent"], {})
_LOCK_FILE = "compiler.lock"

log = logging.getLogger("glycast.compiler")


def compile_kernels(with_parent: Annotated[bool, typer.Option(hidden=True)] = False) -> None:
    """Compile the numerical kernels now, so that the first start need not."""
    from app.worker.parent import end_with_parent

    if with_parent:
        end_with_parent()
    from app.services.operations import warmup
    from app.store.registry.registry import Registry

    warmup.call_every_kernel(Registry(Settings().model_stores))


class CompilerProcess:
    """It starts when a kernel is first missed. Of the processes that share a cache, only one at a time has it."""

    def __init__(self, cache_folder: Path) -> None:
        self._lock_file = cache_folder / _LOCK_FILE
        self._thread = threading.Thread(target=self._fill_cache, daemon=True)
        self._starting = threading.Lock()
        self._process: Popen[bytes] | None = None

    def is_at_work(self) -> bool:
        with self._starting:
            if self._thread.ident is None:
                self._thread.start()
        return self._thread.is_alive()

    def stop(self) -> None:
        """What it has compiled stays in the cache."""
        if self._process is not None:
            self._process.kill()
            self._process.wait()

    def _fill_cache(self) -> None:
        """If the cache cannot be written to, each kernel is left to the process that needs it."""
        with suppress(OSError), self._lock_file.open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            log.info("compiling the kernels in the background")
            self._process = _COMPILER.start()
            log.info("the compiler has ended", extra={"fields": {"exit_status": self._process.wait()}})


@contextmanager
def for_api(registry: "Registry") -> Iterator[None]:
    """All that is compiled is loaded first, so that no request waits for the disk."""
    from app.compiled import IfMissing
    from app.services.operations import warmup

    with _compiled_in_background(IfMissing.INTERPRET):
        warmup.load(registry)
        yield


@contextmanager
def for_worker() -> Iterator[None]:
    from app.compiled import IfMissing

    with _compiled_in_background(IfMissing.WAIT):
        yield


@contextmanager
def _compiled_in_background(if_missing: "IfMissing") -> Iterator[None]:
    from app import compiled, kernel_cache

    compiler = CompilerProcess(kernel_cache.folder())
    try:
        with compiled.filled_by(compiler, if_missing):
            yield
    finally:
        compiler.stop()
