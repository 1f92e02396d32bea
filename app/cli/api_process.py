"""One of the API processes of `glycast serve --processes N`. They listen on the port that their parent bound."""

import json
import os
import shutil
import socket
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from app.cli import kernels, listening, service
from app.cli.background import Child
from app.worker.parent import end_with_parent

if TYPE_CHECKING:
    from app.services.demo.demo_keys import PageKeys

_FOLDER_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"  # prometheus_client reads it when it is imported
_PAGE_KEYS_VARIABLE = "_GLYCAST_PAGE_KEYS"


def child(number: int, listeners: list[socket.socket], folder: Path, database_url: str, page_keys: "PageKeys") -> Child:
    environment = {
        "GLYCAST_DATABASE_URL": database_url,
        _FOLDER_VARIABLE: str(folder),
        _PAGE_KEYS_VARIABLE: json.dumps(page_keys),
    }
    filenos = [each.fileno() for each in listeners]
    arguments = [str(each) for each in (number, os.getpid(), *filenos)]
    return Child(__name__, arguments, environment, open_files=filenos)


def _run(number: int, parent_id: int, *listener_filenos: int) -> None:
    service.exit_on_signals()
    folder = Path(os.environ[_FOLDER_VARIABLE])
    try:
        end_with_parent()
        _serve(number, [socket.socket(fileno=each) for each in listener_filenos], folder)
    finally:
        if os.getppid() != parent_id:  # it was killed, and could not clear up
            shutil.rmtree(folder, ignore_errors=True)


def _serve(number: int, listeners: list[socket.socket], folder: Path) -> None:
    """The first listener is the public one."""
    from app.api.main import create_app
    from app.api.operations.process_group import ProcessGroup
    from app.services.demo.demo_keys import PageKeys

    for listener in listeners:
        listener.set_inheritable(False)
    if listening.CAN_SHARE_PORT:
        listeners = [listening.sharing_port(listeners[0]), *listeners[1:]]
    with service.opened_context(migrated=False) as context, kernels.for_api(context.registry):
        page_keys = PageKeys(*json.loads(os.environ[_PAGE_KEYS_VARIABLE]))
        service.serve_http(create_app(context, page_keys, ProcessGroup(folder, number)), listeners)


if __name__ == "__main__":
    _run(*map(int, sys.argv[1:]))
