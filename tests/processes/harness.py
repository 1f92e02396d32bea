"""Real Glycast processes on loopback. The benchmarks use these too."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from functools import cache

import httpx2
import psutil
import psycopg

from app.embedded_postgres.cluster import ROLE, Cluster

GLYCAST = [sys.executable, "-m", "app.cli.main"]


def wait_for(condition, seconds=400):
    """The first true value. The limit only ends a hang: training yields to all else on a busy machine."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(httpx2.TransportError, psycopg.OperationalError):
            if value := condition():
                return value
        time.sleep(0.05)
    raise TimeoutError(condition)


@cache
def compile_kernels():
    """Or a server would begin in plain Python, and with a compiler among its children."""
    subprocess.run([*GLYCAST, "compile"], check=True)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def kill_all(processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    wait_for(lambda: all(map(is_gone, processes)))


def family(pid):
    return [process := psutil.Process(pid), *process.children(recursive=True)]


class TcpPostgres:
    def __init__(self, folder):
        self.cluster, self.port = Cluster(folder), free_port()
        self.url = f"postgresql://{ROLE}@127.0.0.1:{self.port}/postgres"
        self.start()

    def start(self):
        self.server = self.cluster.start("-h", "127.0.0.1", "-p", str(self.port))
        wait_for(lambda: self.ask("SELECT 1"))

    def ask(self, query):
        with psycopg.connect(self.url) as connection:
            return connection.execute(query).fetchall()

    def stop(self):
        self.cluster.stop(self.server)


class Deployment:
    """Commands that share one environment. Whatever is still running at the end is stopped."""

    def __init__(self, folder, **settings):
        self.folder, self.started = folder, []
        own = {"data_dir": folder / "data", "stalled_job_s": 4} | settings
        self.environment = os.environ | {f"GLYCAST_{name.upper()}": str(value) for name, value in own.items()}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.started:
            process.terminate()
        for process in self.started:
            process.wait(60)

    def run(self, *arguments, check=True):
        return subprocess.run(
            [*GLYCAST, *map(str, arguments)], env=self.environment, capture_output=True, text=True, check=check
        )

    def start(self, *arguments):
        if self.environment.get("NUMBA_CACHE_DIR") == os.environ.get("NUMBA_CACHE_DIR"):  # a cold start has its own
            compile_kernels()
        log = self.folder / f"{len(self.started)}.log"
        with log.open("wb") as file:
            process = subprocess.Popen([*GLYCAST, *arguments], env=self.environment, stdout=file, stderr=file)
        process.log = log
        self.started.append(process)
        return process

    def serve(self, *options):
        port = free_port()
        process = self.start("serve", "--port", str(port), *options)
        process.url = f"http://127.0.0.1:{port}"
        return process

    def key(self, tenant="t"):
        return self.run("keys", "create", "--tenant", tenant).stdout.removesuffix("\n")


@contextmanager
def deployed_over_tcp(folder, **settings):
    """A Postgres, and a deployment on it."""
    postgres = TcpPostgres(folder)
    try:
        with Deployment(folder, database_url=postgres.url, **settings) as deployment:
            yield postgres, deployment
    finally:
        postgres.stop()


def connect(server, key=""):
    client = httpx2.Client(
        base_url=server.url, headers={"Authorization": f"Bearer {key}".strip()}, timeout=120, trust_env=False
    )

    def is_ready():
        assert server.poll() is None, server.log.read_text()
        return client.get("/readyz").is_success

    wait_for(is_ready)
    return client
