"""One attempt to deliver an event, as the Standard Webhooks specification describes it."""

import asyncio
import random
import ssl
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import cache
from http import HTTPStatus
from typing import NamedTuple

import httpx2
import standardwebhooks

from app import __version__
from app.errors import TooMany
from app.services.events import addresses, payloads, resolver
from app.services.events.addresses import Address, Network
from app.store.events.deliveries import Attempt
from app.store.events.webhooks import Webhook

TIMEOUT = timedelta(seconds=15)  # for all of an attempt
# The waits after each failed attempt. They add up to over a day, also with the least jitter.
RETRY_WAITS_S = (3, 7, 20, 60, 300, 900, 1800, 3600, 2 * 3600, 4 * 3600, 8 * 3600, 12 * 3600)

_JITTER = 0.1  # so that the retries after an outage do not all come at once
_CONNECT_TIMEOUT_S = 4  # which leaves time for a host's next address
_MAX_READ_BYTES = 10_000  # of an answer, which is read only so that its connection can be used again


class AttemptResult(NamedTuple):
    response_status: int | None
    error: str | None  # None if the receiver took the event

    @property
    def is_gone(self) -> bool:
        """The receiver wants no more events."""
        return self.response_status == HTTPStatus.GONE


def retry_after(attempt: Attempt, outcome: AttemptResult) -> timedelta | None:
    """None if the delivery has ended, well or not."""
    if outcome.error is None or outcome.is_gone or attempt.number > len(RETRY_WAITS_S):
        return None
    return timedelta(seconds=RETRY_WAITS_S[attempt.number - 1] * random.uniform(1 - _JITTER, 1 + _JITTER))


def new_client() -> httpx2.AsyncClient:
    """For one webhook alone, since connections are kept by address and are verified for one host name.

    It follows no redirect and uses no proxy, either of which would lead to an address that was not checked.
    """
    timeout = httpx2.Timeout(None, connect=_CONNECT_TIMEOUT_S)
    return httpx2.AsyncClient(verify=_tls(), trust_env=False, follow_redirects=False, timeout=timeout)


@cache
def _tls() -> ssl.SSLContext:
    return ssl.create_default_context()


async def send(
    client: httpx2.AsyncClient, webhook: Webhook, attempt: Attempt, allowed: Sequence[Network]
) -> AttemptResult:
    """The host is looked up once, and the request goes to the very address that was checked."""
    url = addresses.parse(webhook.url)
    try:
        async with asyncio.timeout(TIMEOUT.total_seconds()):
            found = await resolver.look_up(webhook.tenant_id, url.raw_host)
            outcome = AttemptResult(None, "address_not_allowed" if found else "host_not_found")
            for address in found:
                if not addresses.may_reach(address, url.scheme, allowed):
                    continue
                try:
                    return await _post(client, _request(client, url, address, webhook, attempt))
                except (httpx2.ConnectError, httpx2.ConnectTimeout):
                    outcome = AttemptResult(None, "connection_failed")
            return outcome
    except TooMany:  # of the tenant's look-ups hang
        return AttemptResult(None, "host_not_found")
    except TimeoutError:
        return AttemptResult(None, "timed_out")
    except (httpx2.HTTPError, OSError):
        return AttemptResult(None, "connection_failed")


def _request(
    client: httpx2.AsyncClient, url: httpx2.URL, address: Address, webhook: Webhook, attempt: Attempt
) -> httpx2.Request:
    event = payloads.shown(attempt.event_id, attempt.type, attempt.created_at, attempt.data, webhook.unit)
    body = event.model_dump_json()
    now = datetime.now(UTC)
    headers = {
        "Host": url.netloc.decode(),
        "Content-Type": "application/json",
        "User-Agent": f"Glycast/{__version__}",
        "webhook-id": event.id,
        "webhook-timestamp": str(int(now.timestamp())),
        "webhook-signature": standardwebhooks.Webhook(webhook.secret).sign(event.id, now, body),
    }
    by_address = url.copy_with(host=str(address))
    certified_name = {"sni_hostname": url.raw_host.decode()}
    return client.build_request("POST", by_address, content=body, headers=headers, extensions=certified_name)


async def _post(client: httpx2.AsyncClient, request: httpx2.Request) -> AttemptResult:
    response = await client.send(request, stream=True)
    try:
        async for _ in response.aiter_raw():
            if response.num_bytes_downloaded > _MAX_READ_BYTES:
                break
    finally:
        await response.aclose()
    return AttemptResult(response.status_code, None if response.is_success else "bad_status")
