"""What every process of the service does: open the context, serve HTTP, and stop on a signal."""

import gc
import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from app import logs
from app.cli.database import encrypt_secrets, opened
from app.cli.listening import BACKLOG
from app.settings import Settings

if TYPE_CHECKING:
    from fastapi import FastAPI

    from app.services.context import Context

_MAX_SHUTDOWN_S = 20  # for the requests that are under way
_NEW_OBJECTS_A_COLLECTION = 20_000  # at Python's few hundred, the requests under way would set one off all the time


@contextmanager
def opened_context(*, migrated: bool = True) -> Iterator["Context"]:
    from app.services.context import Context

    settings = Settings()
    logs.configure(settings.log_level)
    with opened(migrated=migrated) as database:
        if migrated:
            encrypt_secrets(database)
        yield Context.open(settings, database)


def serve_http(app: "FastAPI", listeners: list[socket.socket]) -> None:
    import uvicorn

    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        proxy_headers=False,
        ws="none",
        backlog=BACKLOG,
        timeout_graceful_shutdown=_MAX_SHUTDOWN_S,
    )
    gc.freeze()  # the libraries' million objects would otherwise be walked in every full collection
    gc.set_threshold(_NEW_OBJECTS_A_COLLECTION)
    uvicorn.Server(config).run(listeners)


def exit_on_signals() -> None:
    """Exit by unwinding, so that the children and the database stop too. uvicorn passes its signal on to this."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))
