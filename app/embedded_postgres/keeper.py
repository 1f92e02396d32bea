"""The keeper process. It runs the server while the data folder has users, and restarts it if it dies."""

import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

from app.embedded_postgres.cluster import Cluster
from app.embedded_postgres.locks import KEEPER_LOCK, POLL_S, USERS_LOCK, open_private, try_lock
from app.errors import GlycastError

MAX_FAILED_STARTS = 3
_MIN_UPTIME_S = 5  # a server that ends sooner has failed to start


def is_running(data_dir: Path) -> bool:
    with open_private(data_dir / KEEPER_LOCK) as lock:
        return not try_lock(lock)


def start_if_absent(data_dir: Path) -> bool:
    """Start a keeper unless one runs, and say whether one was started. It inherits the lock, so there are never two."""
    with open_private(data_dir / KEEPER_LOCK) as lock, open_private(Cluster(data_dir).log) as log:
        if not try_lock(lock):
            return False
        keeper = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(data_dir)],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=[lock.fileno()],
            start_new_session=True,  # Ctrl-C must reach the service first
        )
    threading.Thread(target=keeper.wait, daemon=True).start()  # so that it leaves no zombie
    return True


def _keep(data_dir: Path) -> None:
    cluster = Cluster(data_dir)
    stopping = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stopping.set())
    failed_starts = 0
    with open_private(data_dir / USERS_LOCK) as users_lock:
        server = cluster.start()
        started_s = time.monotonic()
        while not stopping.wait(POLL_S):
            if try_lock(users_lock):  # the last user has gone
                break
            if server.poll() is None:
                continue
            if time.monotonic() - started_s < _MIN_UPTIME_S:
                failed_starts += 1
            else:
                failed_starts = 0
            if failed_starts >= MAX_FAILED_STARTS:
                return
            server = cluster.start()
            started_s = time.monotonic()
        has_users = not try_lock(users_lock)  # after SIGTERM; they start another keeper, and know only this socket
        cluster.stop(server, keep_socket_folder=has_users)


if __name__ == "__main__":
    try:
        _keep(Path(sys.argv[1]))
    except GlycastError as error:
        sys.exit(error.detail)
