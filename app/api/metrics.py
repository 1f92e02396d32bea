"""Prometheus metrics. No label names a tenant or a patient."""

from contextlib import suppress
from functools import cache

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, generate_latest

from app.store import jobs
from app.store.database import UNREACHABLE, Database

_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)


class Metrics:
    def __init__(self) -> None:
        registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        labels = ("method", "route", "status")
        latency = Histogram(
            "glycast_request_duration_seconds", "Latency", labels, buckets=_BUCKETS_S, registry=registry
        )
        self._registry = registry
        self._latency_of = cache(latency.labels)  # every request looks its labels up
        self._refusals = Counter("glycast_refusals", "Problem documents, by code", ("code",), registry=registry)
        self._queue_depth = Gauge("glycast_queue_depth", "Unfinished jobs", ("kind", "status"), registry=registry)

    def observe(self, method: str, route: str, status: int, code: str | None, elapsed_s: float) -> None:
        self._latency_of(method, route, status).observe(elapsed_s)
        if code:
            self.count_problem(code)

    def count_problem(self, code: str) -> None:
        self._refusals.labels(code).inc()

    def render(self, database: Database) -> bytes:
        """While the database is out of reach, the queue's depth is left out and the rest is still given."""
        self._queue_depth.clear()
        with suppress(*UNREACHABLE), database.transaction() as connection:
            for depth in jobs.depths(connection):
                self._queue_depth.labels(depth.kind, depth.status).set(depth.jobs)
        return generate_latest(self._registry)
