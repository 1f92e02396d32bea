"""The commands that run until they are stopped."""

import asyncio
import gc
import logging
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from app import logs
from app.cli import background, listening
from app.cli.database import opened
from app.settings import Settings

if TYPE_CHECKING:
    from app.services.context import Context

_DEMO_TOP_UP_S = 20
_MAX_SHUTDOWN_S = 20  # for the requests that are under way
WORKER_NICENESS = 10  # for a worker that shares the machine with the API

log = logging.getLogger("glycast.serve")


def serve(
    host: str = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535)] = 8000,
    with_demo: Annotated[bool, typer.Option("--demo", help="Add a simulated patient, and print a key.")] = False,
    no_worker: Annotated[bool, typer.Option("--no-worker", help="Leave the jobs to `glycast worker`.")] = False,
) -> None:
    """Migrate, then serve HTTP with a worker process beside it."""
    _exit_on_signals()
    import uvicorn

    from app.api.main import create_app
    from app.services import demo, warmup

    with ExitStack() as stack:
        listener = stack.enter_context(listening.bind(host, port))
        context = stack.enter_context(_service_context())
        log.info("loading the models; the first start also compiles them, which takes about a minute")
        warmup.warm(context.registry)

        demo_keys = None
        if with_demo:
            demo_keys = demo.start(context)
            stack.enter_context(background.repeating(lambda: demo.top_up(context, time.time()), _DEMO_TOP_UP_S))
        if not no_worker:
            stack.enter_context(background.worker_process(context.database.conninfo))

        config = uvicorn.Config(
            create_app(context, demo_key=demo_keys.patient if demo_keys else None),
            log_config=None,
            access_log=False,
            proxy_headers=False,
            ws="none",
            timeout_graceful_shutdown=_MAX_SHUTDOWN_S,
        )
        gc.freeze()  # the libraries' million objects would otherwise be walked in every full collection
        listener.listen(config.backlog)
        url = listening.url_of(host, listener)
        typer.echo(f"Glycast is at {url}, and its API is described at {url}/docs")
        if demo_keys:
            _show_demo(demo_keys.tenant, f"{url}/v1/patients/{demo.PATIENT}/forecast")
        uvicorn.Server(config).run([listener])


def worker(with_parent: Annotated[bool, typer.Option(hidden=True)] = False) -> None:
    """Run background jobs."""
    _exit_on_signals()
    from app.jobs.parent import end_with_parent
    from app.jobs.worker import work

    if with_parent:
        end_with_parent()
        os.nice(WORKER_NICENESS)
    with _service_context() as context:
        asyncio.run(work(context))


@contextmanager
def _service_context() -> Iterator["Context"]:
    from app.services.context import Context

    settings = Settings()
    logs.configure(settings.log_level)
    with opened() as database:
        yield Context.open(settings, database)


def _show_demo(key: str, forecast_url: str) -> None:
    typer.echo(
        f"The demo patient is simulated. The demo's key is {key}\n\n"
        f"curl -H 'Authorization: Bearer {key}' {forecast_url}\n"
    )


def _exit_on_signals() -> None:
    """Exit by unwinding, so that the worker and the database stop too. uvicorn passes its signal on to this."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))
