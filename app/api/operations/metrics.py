"""Prometheus metrics. No label names a tenant or a patient."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector

from app.api.operations import alert_metrics
from app.api.operations.process_group import ProcessGroup
from app.api.operations.readiness import Readiness
from app.services.context import Context
from app.store.alerts import checks
from app.store.db.database import UNREACHABLE, Database
from app.store.events import deliveries, failures
from app.store.events.failures import DeliveryError, DeliveryFailure
from app.store.jobs import jobs

_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)


class Metrics:
    """In a process group, prometheus_client counts in a file for each process, which outlives it, and adds them up."""

    def __init__(self, process_group: ProcessGroup | None = None) -> None:
        registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        labels = ("method", "route", "status")
        latency = Histogram(
            "glycast_request_duration_seconds", "Latency", labels, buckets=_BUCKETS_S, registry=registry
        )
        self._registry = registry
        self._process_group = process_group
        self._latency_of = cache(latency.labels)  # every request looks its labels up
        self._refusals = Counter("glycast_refusals", "Problem documents, by code", ("code",), registry=registry)

    def observe(self, method: str, route: str, status: int, code: str | None, elapsed_s: float) -> None:
        self._latency_of(method, route, status).observe(elapsed_s)
        if code:
            self.count_problem(code)

    def count_problem(self, code: str) -> None:
        self._refusals.labels(code).inc()

    def render(self, context: Context, readiness: Readiness) -> bytes:
        database = context.database
        counted = self._registry.collect() if self._process_group is None else _of_all(self._process_group)
        stored = [_queue_depth(database), _failed_deliveries(database), *alert_metrics.collect(context)]
        return generate_latest(_Collected([*counted, *stored, readiness.metric()]))


@dataclass
class _Collected(Collector):
    metrics: list[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.metrics


def _of_all(process_group: ProcessGroup) -> list[Metric]:
    """The sums of the counts, and each process's use of the machine under its number."""
    usage: dict[str, Metric] = {}
    for number, process_id in process_group.process_ids().items():
        for own in ProcessCollector(pid=partial(str, process_id), registry=None).collect():
            metric = usage.setdefault(own.name, Metric(own.name, own.documentation, own.type))
            for sample in own.samples:
                metric.add_sample(sample.name, {"process": number}, sample.value)
    return [*usage.values(), *MultiProcessCollector(None, str(process_group.folder)).collect()]


def _queue_depth(database: Database) -> Metric:
    """Read by the process that is asked. While the database is out of reach it is empty, and the rest is given."""
    metric = GaugeMetricFamily("glycast_queue_depth", "Unfinished background work", labels=("kind", "status"))
    with suppress(*UNREACHABLE), database.transaction() as connection:
        for depth in jobs.depths(connection):
            metric.add_metric((depth.kind, depth.status), depth.jobs)
        metric.add_metric(("check", "queued"), checks.count(connection))
        metric.add_metric(("deliver", "queued"), deliveries.count_due(connection))
    return metric


def _failed_deliveries(database: Database) -> Metric:
    """Every series is there from the start, or Prometheus would not see its first increase."""
    metric = CounterMetricFamily("glycast_failed_deliveries", "Failures to deliver an event", labels=("error", "final"))
    with suppress(*UNREACHABLE), database.transaction() as connection:
        totals = failures.totals(connection)
        for error in get_args(DeliveryError):
            for is_final, label in ((False, "false"), (True, "true")):
                metric.add_metric((error, label), totals[DeliveryFailure(error, is_final)])
    return metric
