"""The account that the server runs under when Glycast runs as root.

Postgres will not run as root, and an account shared with other daemons could read its files.
"""

import os
import pwd
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

from app.errors import Unavailable

_NAME = "glycast-db"


def is_needed() -> bool:
    return os.geteuid() == 0


def account() -> pwd.struct_passwd:
    """The account, which is made on first use."""
    with suppress(KeyError):
        return pwd.getpwnam(_NAME)
    with suppress(OSError):
        useradd = shutil.which("useradd") or "/usr/sbin/useradd"
        subprocess.run([useradd, "--system", "--no-create-home", "--shell", "/bin/false", _NAME], check=False)
    try:
        return pwd.getpwnam(_NAME)
    except KeyError:
        detail = f"Postgres cannot run as root, and the user {_NAME} could not be made. Use another user."
        raise Unavailable("embedded_failed", detail) from None


def hand_over(folder: Path) -> None:
    """Under root, make the account the owner of a folder and of all that is in it."""
    if not is_needed():
        return
    user = account()
    if folder.stat().st_uid == user.pw_uid:
        return
    for path in (*folder.rglob("*"), folder):
        os.chown(path, user.pw_uid, user.pw_gid, follow_symlinks=False)
