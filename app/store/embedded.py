"""The embedded Postgres runs for as long as some process uses it.

Each user holds a shared lock on one file. A keeper process runs the server, restarts it if it dies, and
stops it once the lock is free. The kernel frees the lock of a killed process, so that holds after `kill -9`.
"""

import fcntl
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import psycopg

from app.errors import GlycastError, Unavailable
from app.settings import Settings
from app.store.cluster import Cluster

_POLL_S = 0.1
_START_S = 300  # recovery after a crash replays the write-ahead log
_FAILED_STARTS = 3


@contextmanager
def database_url(settings: Settings) -> Iterator[str]:
    """The configured server, or else the embedded one, running until the block ends."""
    if settings.database_url:
        yield settings.database_url
    else:
        with embedded(settings.data_dir) as url:
            yield url


@contextmanager
def embedded(data_dir: Path) -> Iterator[str]:
    data_dir = data_dir.expanduser().resolve()
    try:
        data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        users = _lock_file(data_dir / "users.lock")
    except OSError as error:
        raise Unavailable("embedded_failed", f"Cannot use GLYCAST_DATA_DIR: {error}.") from error
    done = threading.Event()
    watch = threading.Thread(target=_watch_keeper, args=(data_dir, done), daemon=True)
    with users:
        fcntl.flock(users, fcntl.LOCK_SH)
        url = _wait_until_up(data_dir)
        watch.start()
        try:
            yield url
        finally:
            done.set()
            watch.join()
            if _try_lock(users):  # the last user waits, so that the server is down when the command returns
                fcntl.flock(users, fcntl.LOCK_UN)
                deadline = time.monotonic() + 15
                while _is_kept(data_dir) and time.monotonic() < deadline:
                    time.sleep(_POLL_S)


def _lock_file(path: Path) -> IO[bytes]:
    path.touch(mode=0o600)
    return path.open("ab")


def _try_lock(file: IO[bytes]) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _is_kept(data_dir: Path) -> bool:
    with _lock_file(data_dir / "keeper.lock") as lock:
        return not _try_lock(lock)


def _start_keeper(data_dir: Path) -> bool:
    """Start a keeper unless one runs. It inherits the lock, so that there are never two."""
    with _lock_file(data_dir / "keeper.lock") as lock, _lock_file(Cluster(data_dir).log) as log:
        if not _try_lock(lock):
            return False
        keeper = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(data_dir)],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=[lock.fileno()],
            start_new_session=True,  # Ctrl-C must reach the service first
        )
    threading.Thread(target=keeper.wait, daemon=True).start()
    return True


def _wait_until_up(data_dir: Path) -> str:
    cluster, starts, deadline = Cluster(data_dir), 0, time.monotonic() + _START_S
    while starts <= _FAILED_STARTS and time.monotonic() < deadline:
        starts += _start_keeper(data_dir)
        time.sleep(_POLL_S if starts else 0)
        if run_dir := cluster.run_dir:
            with suppress(psycopg.OperationalError), psycopg.connect(cluster.url(run_dir)) as connection:
                # A server whose keeper was killed still answers, but is about to be replaced.
                if not starts or _is_fresh(connection, time.monotonic() - deadline + _START_S):
                    return cluster.url(run_dir)
        time.sleep(_POLL_S)
    last_lines = " ".join(cluster.log.read_text(errors="replace").splitlines()[-2:])
    raise Unavailable("embedded_failed", f"The embedded Postgres did not start; see {cluster.log}. {last_lines}")


def _is_fresh(connection: psycopg.Connection[tuple[object, ...]], waited_s: float) -> bool:
    query = "SELECT pg_postmaster_start_time() > now() - make_interval(secs => %s)"
    return connection.execute(query, [waited_s]).fetchone() == (True,)


def _watch_keeper(data_dir: Path, done: threading.Event) -> None:
    while not done.wait(2):
        with suppress(OSError):
            _start_keeper(data_dir)


def _keep(data_dir: Path) -> None:
    cluster, stopping, failures = Cluster(data_dir), threading.Event(), 0
    signal.signal(signal.SIGTERM, lambda *_: stopping.set())
    with _lock_file(data_dir / "users.lock") as users:
        server, started = cluster.start(), time.monotonic()
        while not stopping.wait(_POLL_S) and not _try_lock(users):
            if server.poll() is not None:
                failures = failures + 1 if time.monotonic() - started < 5 else 0
                if failures >= _FAILED_STARTS:
                    return
                server, started = cluster.start(), time.monotonic()
        cluster.stop(server)


if __name__ == "__main__":
    try:
        _keep(Path(sys.argv[1]))
    except GlycastError as error:
        sys.exit(error.detail)
