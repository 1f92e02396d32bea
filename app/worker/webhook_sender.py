"""Deliver what is owed to webhooks. Each has a loop of its own, so that a slow receiver holds up no other."""

import asyncio
from collections.abc import Sequence
from datetime import timedelta
from typing import NamedTuple

from app.services.context import Context
from app.services.events import sending
from app.services.events.sending import AttemptResult
from app.store.events import deliveries, webhooks
from app.store.events.deliveries import Attempt
from app.store.events.webhooks import Webhook

_MAX_IN_FLIGHT = 16  # to one receiver, from one worker
_MAX_IN_FLIGHT_IF_OVERLOADED = 4  # and not none, since a new warning must not wait for an old refusal
_LEASE = sending.TIMEOUT + timedelta(seconds=5)  # after this, the attempt of a worker that died is made again


class _Ended(NamedTuple):
    attempt: Attempt
    outcome: AttemptResult


class WebhookSender:
    def __init__(self, context: Context, stopping: asyncio.Event) -> None:
        self._context = context
        self._stopping = stopping
        self._wakeups: dict[int, asyncio.Event] = {}  # for each webhook whose loop is running, what wakes that

    async def deliver(self, webhook_id: int) -> None:
        """The queue's task. If the webhook's loop is running already, it is woken to do this task's work too."""
        if webhook_id in self._wakeups:
            self._wakeups[webhook_id].set()
            return
        woken = self._wakeups[webhook_id] = asyncio.Event()
        in_flight: dict[asyncio.Task[AttemptResult], Attempt] = {}
        max_in_flight = _MAX_IN_FLIGHT
        async with sending.new_client() as client:
            try:
                while True:
                    woken.clear()
                    ended = [_Ended(in_flight.pop(task), task.result()) for task in list(in_flight) if task.done()]
                    if ended:
                        is_overloaded = any(outcome.is_overloaded for _, outcome in ended)
                        max_in_flight = _MAX_IN_FLIGHT_IF_OVERLOADED if is_overloaded else _MAX_IN_FLIGHT
                    room = 0 if self._stopping.is_set() else max(max_in_flight - len(in_flight), 0)
                    webhook, attempts = await asyncio.to_thread(self._exchange, webhook_id, ended, room, not in_flight)
                    for attempt in attempts:
                        assert webhook is not None
                        allowed = self._context.settings.webhook_allow
                        task = asyncio.create_task(sending.send(client, webhook, attempt, allowed))
                        task.add_done_callback(lambda _: woken.set())
                        in_flight[task] = attempt
                    if not in_flight and not woken.is_set():
                        return
                    await woken.wait()
            finally:
                del self._wakeups[webhook_id]
                for task in in_flight:
                    task.cancel()

    def _exchange(
        self, webhook_id: int, ended: Sequence[_Ended], room: int, is_idle: bool
    ) -> tuple[Webhook | None, list[Attempt]]:
        """In one transaction, record the attempts that have ended, and begin as many as there is room for."""
        with self._context.database.transaction() as connection:
            webhooks.lock(connection, webhook_id)
            for attempt, outcome in ended:
                retry_after = sending.retry_after(attempt, outcome)
                deliveries.record(
                    connection,
                    webhook_id,
                    attempt,
                    response_status=outcome.response_status,
                    error=outcome.error,
                    retry_after=retry_after,
                )
            if any(outcome.is_gone for _, outcome in ended):
                webhooks.disable(connection, webhook_id)
            webhook = webhooks.find_enabled(connection, webhook_id)
            if webhook is None:
                deliveries.abandon_all(connection, webhook_id, "webhook_disabled")
                return None, []
            attempts = deliveries.claim(connection, webhook_id, limit=room, lease=_LEASE)
            has_failed = any(outcome.error for _, outcome in ended)
            is_retrying = any(attempt.number > 1 for attempt in attempts)  # which used up the task that was scheduled
            if has_failed or is_retrying or (is_idle and not attempts):
                deliveries.schedule_next(connection, webhook_id)
            return webhook, attempts
