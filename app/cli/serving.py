"""The commands that run until they are stopped."""

import asyncio
import gc
import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from app import logs
from app.cli.database import opened
from app.errors import Unavailable
from app.settings import Settings

if TYPE_CHECKING:
    from app.services.context import Context

log = logging.getLogger("glycast.serve")


@contextmanager
def _running() -> Iterator["Context"]:
    from app.services.context import Context

    settings = Settings()
    logs.configure(settings.log_level)
    with opened() as database:
        yield Context.open(settings, database)


def serve(
    host: str = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535)] = 8000,
    demo: Annotated[bool, typer.Option("--demo", help="Add a simulated patient, and print a key.")] = False,
    no_worker: Annotated[bool, typer.Option("--no-worker", help="Leave the jobs to `glycast worker`.")] = False,
) -> None:
    """Migrate, then serve HTTP with a worker process beside it."""
    _exit_on_signals()
    import uvicorn

    from app.api.main import create_app
    from app.services import demo as simulation
    from app.services import warmup

    with ExitStack() as stack:
        listener = stack.enter_context(_listen(host, port))
        context = stack.enter_context(_running())
        log.info("loading the models; the first start also compiles them, which takes about a minute")
        warmup.warm(context.registry)
        shown = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(host, f"[{host}]" if ":" in host else host)
        address = f"http://{shown}:{listener.getsockname()[1]}"
        key, patient_key = simulation.start(context) if demo else (None, None)
        if demo:
            stack.enter_context(_every(20, lambda: simulation.top_up(context, time.time())))
        if not no_worker:
            stack.enter_context(_worker_beside(context))
        app = create_app(context, patient_key)
        config = uvicorn.Config(
            app, log_config=None, access_log=False, proxy_headers=False, ws="none", timeout_graceful_shutdown=20
        )
        gc.freeze()  # the libraries' million objects would otherwise be walked in every full collection
        listener.listen(config.backlog)
        typer.echo(f"Glycast is at {address}, and its API is described at {address}/docs")
        if key:
            typer.echo(
                f"The demo patient is simulated. The demo's key is {key}\n\n"
                f"curl -H 'Authorization: Bearer {key}' {address}/v1/patients/{simulation.PATIENT}/forecast\n"
            )
        uvicorn.Server(config).run([listener])


def worker(with_parent: Annotated[bool, typer.Option(hidden=True)] = False) -> None:
    """Run background jobs."""
    _exit_on_signals()
    from app.jobs.trainer import end_with_parent
    from app.jobs.worker import work

    if with_parent:
        end_with_parent()
        os.nice(10)  # it shares the machine with the API
    with _running() as context:
        asyncio.run(work(context))


def _exit_on_signals() -> None:
    """By unwinding, so that the worker and the database stop too. uvicorn passes its signal on to this."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))


def _listen(host: str, port: int) -> socket.socket:
    """Bound at once, so that a port in use is told before anything is started."""
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, proto=socket.IPPROTO_TCP)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
    except OSError as error:
        listener.close()
        raise Unavailable("cannot_listen", f"Cannot listen on {host}:{port}: {error.strerror}. Try --port.") from error
    return listener


@contextmanager
def _every(pause_s: float, duty: Callable[[], None]) -> Iterator[None]:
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
def _worker_beside(context: "Context") -> Iterator[None]:
    """A worker that is started again if it dies, and that ends with this process however this one ends."""

    def start() -> "subprocess.Popen[bytes]":
        command = [sys.executable, "-P", "-m", "app.cli.main", "worker", "--with-parent"]
        environment = os.environ | {"GLYCAST_DATABASE_URL": context.database.conninfo}
        return subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, start_new_session=True)

    process = start()

    def revive() -> None:
        nonlocal process
        if process.poll() is not None:
            process = start()

    try:
        with _every(2, revive):
            yield
    finally:
        try:
            process.communicate(timeout=25)
        except subprocess.TimeoutExpired:
            process.kill()
