"""The metrics that tell whether alerts go out in time. Workers leave them in the database, for any API to give."""

import math
from contextlib import suppress

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily, HistogramMetricFamily

from app.services.context import Context
from app.store.alerts import delays
from app.store.alerts.delays import DelayBucket
from app.store.db.database import UNREACHABLE


def collect(context: Context) -> list[Metric]:
    """There are none while the database is out of reach."""
    with suppress(*UNREACHABLE), context.database.transaction() as connection:
        heartbeat = GaugeMetricFamily(
            "glycast_worker_heartbeat_age_seconds",
            "Since any worker last ended a round of alert checks",
            context.alert_delays.heartbeat_age_s(connection),
        )
        oldest_check = GaugeMetricFamily(
            "glycast_oldest_check_age_seconds", "Of the alert checks that wait", delays.oldest_check_age_s(connection)
        )
        oldest_delivery = GaugeMetricFamily(
            "glycast_oldest_delivery_age_seconds",
            "Of the webhook deliveries that are held back or wait for their first attempt",
            delays.oldest_delivery_age_s(connection),
        )
        return [heartbeat, oldest_check, oldest_delivery, _delay_histogram(delays.buckets(connection))]
    return []


def _delay_histogram(counted: list[DelayBucket]) -> Metric:
    cumulative = [
        (
            "+Inf" if math.isinf(bound_s) else str(bound_s),
            sum(bucket.events for bucket in counted if bucket.up_to_s <= bound_s),
        )
        for bound_s in delays.BUCKETS_S
    ]
    return HistogramMetricFamily(
        "glycast_alert_delay_seconds",
        "From the arrival of a reading to its glucose event",
        buckets=cumulative,
        sum_value=sum(bucket.total_s for bucket in counted),
    )
