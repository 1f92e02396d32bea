"""Settings that fit the server to its machine. Postgres's own defaults suit one with a gigabyte of memory."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

from app.settings import CONNECTIONS_PER_API_PROCESS, MB

# The newest readings and the calibrations of 100,000 patients fit in the largest. Memory is taken as it is used.
_MAX_SHARED_BUFFERS_MB = 4096
_MIN_SHARED_BUFFERS_MB = 128
_MAX_MAINTENANCE_MB = 512
_MIN_MAINTENANCE_MB = 64
_MIN_API_PROCESSES = 4
_OTHER_CONNECTIONS = 100  # for workers and commands
_CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


def settings_for(memory_mb: int, cores: int) -> dict[str, str]:
    return {
        "shared_buffers": f"{min(max(memory_mb // 4, _MIN_SHARED_BUFFERS_MB), _MAX_SHARED_BUFFERS_MB)}MB",
        "effective_cache_size": f"{memory_mb // 2}MB",
        "maintenance_work_mem": f"{min(max(memory_mb // 32, _MIN_MAINTENANCE_MB), _MAX_MAINTENANCE_MB)}MB",
        "max_connections": str(CONNECTIONS_PER_API_PROCESS * max(cores, _MIN_API_PROCESSES) + _OTHER_CONNECTIONS),
    }


def options(pgdata: Path) -> list[str]:
    """For the server's command line. What an operator has set with ALTER SYSTEM is left as it is."""
    altered_lines = (pgdata / "postgresql.auto.conf").read_text(errors="replace").splitlines()
    altered = {line.partition("=")[0].strip() for line in altered_lines}
    settings = settings_for(_memory_bytes() // MB, os.cpu_count() or 1)
    return [f"--{name}={value}" for name, value in settings.items() if name not in altered]


def _memory_bytes() -> int:
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            limits.append(int(path.read_text()))
    return min(limits)
