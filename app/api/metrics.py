"""Prometheus metrics. No label names a tenant or a patient."""

from contextlib import suppress
from functools import cache

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, generate_latest

from app.store import jobs
from app.store.database import UNREACHABLE, Database

_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)


class Metrics:
    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        labels = ("method", "route", "status")
        latency = Histogram(
            "glycast_request_duration_seconds", "Latency", labels, buckets=_BUCKETS_S, registry=registry
        )
        self._latency_of = cache(latency.labels)
        self._refusals = Counter("glycast_refusals", "Problem documents, by code", ("code",), registry=registry)
        self._depth = Gauge("glycast_queue_depth", "Unfinished jobs", ("kind", "status"), registry=registry)

    def observe(self, method: str, route: str, status: int, code: str | None, elapsed_s: float) -> None:
        self._latency_of(method, route, status).observe(elapsed_s)
        if code:
            self.refused(code)

    def refused(self, code: str) -> None:
        self._refusals.labels(code).inc()

    def render(self, database: Database) -> bytes:
        self._depth.clear()
        with suppress(*UNREACHABLE), database.transaction() as connection:
            for labels, count in jobs.depths(connection).items():
                self._depth.labels(*labels).set(count)
        return generate_latest(self._registry)
