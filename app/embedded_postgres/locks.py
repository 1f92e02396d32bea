"""The two lock files by which the users of a data folder and its keeper know of each other."""

import fcntl
from pathlib import Path
from typing import IO

USERS_LOCK = "users.lock"  # every user holds it, shared
KEEPER_LOCK = "keeper.lock"  # the keeper holds it alone
POLL_S = 0.1  # between two looks at a lock or at the server


def open_private(path: Path) -> IO[bytes]:
    """Open a file for appending. If it is new, only its owner can read it."""
    path.touch(mode=0o600)
    return path.open("ab")


def try_lock(file: IO[bytes]) -> bool:
    """Take a file's exclusive lock if no one else holds any lock on it."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
