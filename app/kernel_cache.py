"""numba's cache of compiled kernels, made safe to read while another process fills it, and fit to ship in an image."""

import fcntl
import hashlib
import os
import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from llvmlite import binding as llvm
from numba.core import caching, config

PORTABLE_FOLDER_VARIABLE = "_GLYCAST_PORTABLE_KERNELS"  # the image sets it

_X86_64_V3 = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave")  # beyond what NumPy needs
_KERNEL_DECORATORS = (b"@kernel\n", b"@vector_kernel\n")


def _portable_cpu() -> str | None:
    """A model of processor whose code runs on this one and on most others. None if this one is too old."""
    if platform.machine() != "x86_64":
        return "generic"
    features = llvm.get_host_cpu_features()
    return "x86-64-v3" if all(features.get(name) for name in _X86_64_V3) else None


def _use_portable_folder() -> bool:
    """By default numba compiles for the very processor that it runs on, and no other would load the result."""
    folder = os.environ.get(PORTABLE_FOLDER_VARIABLE)
    if not folder or (cpu := _portable_cpu()) is None:
        return False
    os.environ.update(NUMBA_CACHE_DIR=folder, NUMBA_CPU_NAME=cpu, NUMBA_CPU_FEATURES="")
    config.reload_config()
    return True


_IS_PORTABLE = _use_portable_folder()  # before any kernel is defined


@cache
def _digest_of_kernels() -> str:
    """Of every file that defines a kernel."""
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parent.rglob("*.py")):
        source = file.read_bytes()
        if any(decorator in source for decorator in _KERNEL_DECORATORS):
            digest.update(source)
    return digest.hexdigest()


class _PortableLocator(caching.UserProvidedCacheLocator):
    def ensure_cache_path(self) -> None:
        """numba would pass over a folder that it cannot write to."""
        with suppress(OSError):
            super().ensure_cache_path()


class _CacheImplementation(caching.CompileResultCacheImpl):
    if _IS_PORTABLE:
        _locator_classes = [_PortableLocator]


class KernelCache(caching.FunctionCache):
    """numba writes a kernel's index before its code. With no lock, a reader could load an earlier release's code."""

    _impl_class = _CacheImplementation

    def __init__(self, function: Callable[..., object]) -> None:
        """numba stamps a kernel with its own file alone, though its code holds that of the kernels that it calls."""
        super().__init__(function)
        self._cache_file._source_stamp = (self._cache_file._source_stamp, _digest_of_kernels())

    def load_overload(self, signature: object, target_context: Any) -> object:
        target_context.refresh()  # which is slow the first time, and so comes before the lock
        with _locked(Path(self.cache_path), fcntl.LOCK_SH):
            return super().load_overload(signature, target_context)

    def save_overload(self, signature: object, result: object) -> None:
        """On a read-only or full disk, the kernel lasts as long as the process."""
        with suppress(OSError), _locked(Path(self.cache_path), fcntl.LOCK_EX):
            super().save_overload(signature, result)


def folder() -> Path:
    """Where this module's kernels would be kept. It is the same for all processes that share a cache."""
    return Path(KernelCache(folder).cache_path)


@contextmanager
def _locked(path: Path, operation: int) -> Iterator[None]:
    """A folder that is gone, or is on a file system with no locks, is used without one."""
    descriptor = None
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        fcntl.flock(descriptor, operation)
    try:
        yield
    finally:
        if descriptor is not None:
            os.close(descriptor)
