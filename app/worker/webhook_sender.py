"""Deliver what is owed to webhooks. Each has a loop of its own, so that a slow receiver holds up no other."""

import asyncio
import logging
from collections import Counter
from collections.abc import Sequence
from datetime import timedelta
from typing import NamedTuple, cast

from app.errors import GlycastError
from app.services.context import Context
from app.services.events import sending, signing_secrets
from app.services.events.sending import AttemptResult
from app.store.db.database import Connection
from app.store.events import deliveries, failures, webhooks
from app.store.events.deliveries import Attempt
from app.store.events.failures import DeliveryError, DeliveryFailure
from app.store.events.webhooks import Webhook

_MAX_IN_FLIGHT = 16  # to one receiver, from one worker
_MAX_IN_FLIGHT_IF_OVERLOADED = 4  # and not none, since a new warning must not wait for an old refusal
_LEASE = sending.TIMEOUT + timedelta(seconds=5)  # after this, the attempt of a worker that died is made again
_HOLD = timedelta(seconds=5)  # until deliveries that could not be signed are offered to a worker again

log = logging.getLogger("glycast.worker")


class _Ended(NamedTuple):
    attempt: Attempt
    outcome: AttemptResult


class _Begun(NamedTuple):
    webhook: Webhook
    secrets: list[str]
    attempt: Attempt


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
                    begun = await asyncio.to_thread(self._exchange, webhook_id, ended, room, not in_flight)
                    for webhook, secrets, attempt in begun:
                        allowed = self._context.settings.webhook_allow
                        task = asyncio.create_task(sending.send(client, webhook, secrets, attempt, allowed))
                        task.add_done_callback(lambda _: woken.set())
                        in_flight[task] = attempt
                    if not in_flight and not woken.is_set():
                        return
                    await woken.wait()
            finally:
                del self._wakeups[webhook_id]
                for task in in_flight:
                    task.cancel()

    def _exchange(self, webhook_id: int, ended: Sequence[_Ended], room: int, is_idle: bool) -> list[_Begun]:
        """In one transaction, record the attempts that have ended, and begin as many as there is room for."""
        with self._context.database.transaction() as connection:
            webhooks.lock(connection, webhook_id)
            failed = _record(connection, webhook_id, ended)
            begun: list[_Begun] = []
            webhook = webhooks.find_enabled(connection, webhook_id)
            if webhook is None:
                failed += _abandon(connection, webhook_id)
            else:
                try:
                    secrets = signing_secrets.in_force(self._context.cipher, webhook)
                except GlycastError as error:
                    failed += _hold(connection, webhook_id, error)
                else:
                    attempts = _claim(connection, webhook_id, room, has_failed=bool(failed), is_idle=is_idle)
                    begun = [_Begun(webhook, secrets, attempt) for attempt in attempts]
            failures.add(connection, failed)
            return begun


def _record(connection: Connection, webhook_id: int, ended: Sequence[_Ended]) -> Counter[DeliveryFailure]:
    failed = Counter[DeliveryFailure]()
    for attempt, outcome in ended:
        status, error = outcome.response_status, outcome.error
        retry_after = sending.retry_after(attempt, outcome)
        deliveries.record(connection, webhook_id, attempt, response_status=status, error=error, retry_after=retry_after)
        if error is not None:
            failed[DeliveryFailure(error, is_final=retry_after is None)] += 1
    if any(outcome.is_gone for _, outcome in ended):
        webhooks.disable(connection, webhook_id)
    return failed


def _claim(connection: Connection, webhook_id: int, room: int, *, has_failed: bool, is_idle: bool) -> list[Attempt]:
    attempts = deliveries.claim(connection, webhook_id, limit=room, lease=_LEASE)
    is_retrying = any(attempt.number > 1 for attempt in attempts)  # which used up the task that was scheduled
    if has_failed or is_retrying or (is_idle and not attempts):
        deliveries.schedule_next(connection, webhook_id)
    return attempts


def _abandon(connection: Connection, webhook_id: int) -> Counter[DeliveryFailure]:
    failure = DeliveryFailure("webhook_disabled", is_final=True)
    return Counter({failure: deliveries.abandon_all(connection, webhook_id, failure.error)})


def _hold(connection: Connection, webhook_id: int, cause: GlycastError) -> Counter[DeliveryFailure]:
    """What cannot be signed stays due, for a worker that can sign it."""
    failure = DeliveryFailure(cast(DeliveryError, cause.code), is_final=False)
    newly_held = deliveries.hold_due(connection, webhook_id, failure.error)
    deliveries.schedule_next(connection, webhook_id, min_wait=_HOLD)
    if newly_held:
        fields = {"code": cause.code, "webhook_id": webhook_id}
        log.error("deliveries are held back. %s", cause.detail, extra={"fields": fields})
    return Counter({failure: newly_held})
