"""What `glycast serve` keeps running beside the HTTP server."""

import logging
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_WORKER_CHECK_S = 2
_MAX_WORKER_STOP_S = 25  # a little more than a worker gives its jobs to finish

log = logging.getLogger("glycast.serve")


@contextmanager
def repeating(duty: Callable[[], None], pause_s: float) -> Iterator[None]:
    """Do a duty again and again in a thread, until the block ends."""
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(pause_s):
            try:
                duty()
            except Exception:
                log.exception("a duty failed and will be tried again")

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextmanager
def worker_process(database_url: str) -> Iterator[None]:
    """Run a worker that is started again if it dies, and that ends with this process however this one ends."""
    process = _start_worker(database_url)

    def restart_if_dead() -> None:
        nonlocal process
        if process.poll() is not None:
            process = _start_worker(database_url)

    try:
        with repeating(restart_if_dead, _WORKER_CHECK_S):
            yield
    finally:
        try:
            process.communicate(timeout=_MAX_WORKER_STOP_S)  # closes its standard input, which tells it to stop
        except subprocess.TimeoutExpired:
            process.kill()


def _start_worker(database_url: str) -> "subprocess.Popen[bytes]":
    command = [sys.executable, "-P", "-m", "app.cli.main", "worker", "--with-parent"]
    environment = os.environ | {"GLYCAST_DATABASE_URL": database_url}
    return subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, start_new_session=True)
