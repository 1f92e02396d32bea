"""The commands that run until they are stopped."""

import asyncio
import logging
import os
import socket
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli import api_process, background, kernels, listening, service
from app.cli.database import opened
from app.settings import CONNECTIONS_PER_API_PROCESS, Settings

if TYPE_CHECKING:
    from app.store.db.database import Database

_DEMO_TOP_UP_S = 20
_SIGNAL_CHECK_S = 0.5  # a signal that reaches another thread does not wake this one
WORKER_NICENESS = 10  # for a worker that shares the machine with the API

log = logging.getLogger("glycast.serve")


def serve(
    host: str = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535)] = 8000,
    with_demo: Annotated[bool, typer.Option("--demo", help="Add simulated patients, and print a key.")] = False,
    no_worker: Annotated[bool, typer.Option("--no-worker", help="Leave the jobs to `glycast worker`.")] = False,
    processes: Annotated[int, typer.Option(min=1, help="API processes. Each can use one core.")] = 1,
) -> None:
    """Migrate, then serve HTTP with a worker process beside it."""
    service.exit_on_signals()
    from app.api.demo.own_page import is_loopback
    from app.services.demo import demo
    from app.services.demo.demo_keys import NO_PAGE_KEYS

    with ExitStack() as stack:
        listener = stack.enter_context(listening.bind(host, port))
        listeners = [listener]
        settings = Settings()
        if settings.metrics_port is not None:
            for_metrics = listening.bind_for_metrics(settings.metrics_host, settings.metrics_port, listener)
            listeners.append(stack.enter_context(for_metrics))
        context = stack.enter_context(service.opened_context())
        database_url = context.database.conninfo
        _warn_of_too_few_connections(context.database, processes)
        stack.enter_context(kernels.for_api(context.registry))

        demo_keys = None
        if with_demo:
            demo_keys = demo.start(context, is_loopback_only=is_loopback(listener.getsockname()[0]))
            stack.callback(demo.stop, context)
            stack.enter_context(background.repeating(lambda: demo.top_up(context, time.time()), _DEMO_TOP_UP_S))
        page_keys = demo_keys.page if demo_keys else NO_PAGE_KEYS

        children_listen = processes > 1 and listening.CAN_SHARE_PORT
        if not children_listen:
            listener.listen(listening.BACKLOG)
        children = [] if no_worker else [background.worker(database_url)]
        if processes > 1:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="glycast-api-", dir="/tmp")))
            children += [
                api_process.child(each, listeners, folder, database_url, page_keys) for each in range(processes)
            ]
        stack.enter_context(background.running(children))
        if children_listen:
            listening.wait_for_listener(listener)

        url = listening.url_of(host, listener)
        typer.echo(f"Glycast is at {url}, and its API is described at {url}/docs")
        if demo_keys:
            _show_demo(demo_keys.tenant, f"{url}/v1/patients/{demo.PATIENT}/forecast")
        if processes == 1:
            from app.api.main import create_app

            service.serve_http(create_app(context, page_keys), listeners)
        else:
            stack.callback(listener.close)  # before the children stop, so that new clients are refused at once
            while True:
                time.sleep(_SIGNAL_CHECK_S)


def worker(
    with_parent: Annotated[bool, typer.Option(hidden=True)] = False,
    check: Annotated[bool, typer.Option("--check", help="Only tell whether a worker on this host is healthy.")] = False,
) -> None:
    """Run background jobs."""
    if check:
        _check_worker()
        return
    service.exit_on_signals()
    from app.worker.main import work
    from app.worker.parent import end_with_parent

    if with_parent:
        end_with_parent()
        os.nice(WORKER_NICENESS)
    with service.opened_context() as context, kernels.for_worker():
        asyncio.run(work(context))


def _check_worker() -> None:
    """By this host's heartbeat, since another host's worker must not make this container look healthy."""
    from app.store.alerts import delays

    with opened(migrated=False) as database, database.transaction() as connection:
        age_s = delays.heartbeat_age_s(connection, socket.gethostname())
    if age_s is None:
        sys.exit("glycast: No worker on this host has checked alerts.")
    if age_s > delays.MAX_DELAY_S:
        sys.exit(f"glycast: No worker on this host has checked alerts for {age_s:.0f} seconds.")
    typer.echo("A worker on this host is checking alerts.")


def _warn_of_too_few_connections(database: "Database", processes: int) -> None:
    needed = processes * CONNECTIONS_PER_API_PROCESS
    allowed = database.max_connections()
    if needed > allowed:
        log.warning("under load the API may open %d connections, and Postgres's max_connections is %d", needed, allowed)


def _show_demo(key: str, forecast_url: str) -> None:
    typer.echo(
        f"The demo's patients are simulated. The demo's key is {key}\n\n"
        f"curl -H 'Authorization: Bearer {key}' {forecast_url}\n"
    )
