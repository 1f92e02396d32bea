"""A worker's rounds of alert checks. Its heartbeat comes from them, so a worker whose checks are stuck has none."""

import math
import socket
import time

from app import compiled
from app.services.alerts import alerting
from app.services.alerts.forecasting import AlertForecaster, BackgroundForecaster
from app.services.context import Context
from app.store.alerts import delays

_BEAT_EVERY_S = 2


class AlertChecker:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._forecaster = BackgroundForecaster(AlertForecaster(context))
        self._beaten_s = -math.inf

    def do_round(self) -> bool:
        """True if there may be more to do."""
        with compiled.without_waiting():
            were_any = alerting.check_queued(self._context, self._forecaster)
        if time.monotonic() - self._beaten_s >= _BEAT_EVERY_S:
            with self._context.database.transaction() as connection:
                delays.beat(connection, socket.gethostname())
            self._beaten_s = time.monotonic()
        return were_any
