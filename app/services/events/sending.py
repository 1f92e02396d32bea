"""One attempt to deliver an event, as the Standard Webhooks specification describes it."""

import asyncio
import ssl
from collections.abc import Callable, Sequence
from contextlib import aclosing, suppress
from datetime import UTC, datetime, timedelta
from functools import cache, partial
from http import HTTPStatus
from typing import NamedTuple

import httpx2
import standardwebhooks

from app import __version__
from app.errors import TooMany
from app.glucose.units import Unit
from app.services.events import addresses, payloads, resolver, retries
from app.services.events.addresses import Address, Network
from app.store.events.deliveries import Attempt
from app.store.events.event_types import TEST_TYPE
from app.store.events.failures import DeliveryError
from app.store.events.webhooks import Webhook

TIMEOUT = timedelta(seconds=15)  # until the answer's status has come

_CONNECT_TIMEOUT_S = 4  # which leaves time for a host's next address
# An answer's body is read only so that its connection can be used again.
_MAX_BODY_BYTES = 10_000
_MAX_BODY_S = 1
_OVERLOADED = (
    HTTPStatus.TOO_MANY_REQUESTS,
    HTTPStatus.BAD_GATEWAY,
    HTTPStatus.SERVICE_UNAVAILABLE,
    HTTPStatus.GATEWAY_TIMEOUT,
)


class AttemptResult(NamedTuple):
    response_status: int | None
    error: DeliveryError | None  # None if the receiver took the event
    asked_wait_s: float = 0

    @property
    def is_gone(self) -> bool:
        """The receiver wants no more events."""
        return self.response_status == HTTPStatus.GONE

    @property
    def is_overloaded(self) -> bool:
        return self.response_status in _OVERLOADED


def retry_after(attempt: Attempt, outcome: AttemptResult) -> timedelta | None:
    """None if the delivery has ended, well or not."""
    if outcome.error is None or outcome.is_gone or attempt.type == TEST_TYPE:
        return None
    return retries.wait_after(attempt.number, outcome.asked_wait_s)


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
    client: httpx2.AsyncClient, webhook: Webhook, secrets: Sequence[str], attempt: Attempt, allowed: Sequence[Network]
) -> AttemptResult:
    """The host is looked up once, and the request goes to the very address that was checked."""
    url = addresses.parse(webhook.url)
    try:
        async with asyncio.timeout(TIMEOUT.total_seconds()):
            found = await resolver.look_up(webhook.tenant_id, url.raw_host)
            reachable = [address for address in found if addresses.may_reach(address, url.scheme, allowed)]
            if not reachable:
                return AttemptResult(None, "address_not_allowed" if found else "host_not_found")
            response = await _post(client, reachable, partial(_request, client, url, webhook.unit, secrets, attempt))
    except TooMany:  # of the tenant's look-ups hang
        return AttemptResult(None, "host_not_found")
    except TimeoutError:
        return AttemptResult(None, "timed_out")
    except (httpx2.HTTPError, OSError):
        return AttemptResult(None, "connection_failed")
    await _discard_body(response)
    if response.is_success:
        return AttemptResult(response.status_code, None)
    asked_wait_s = retries.asked_wait_s(response.headers.get("Retry-After", ""), datetime.now(UTC))
    return AttemptResult(response.status_code, "bad_status", asked_wait_s)


def _request(
    client: httpx2.AsyncClient, url: httpx2.URL, unit: Unit, secrets: Sequence[str], attempt: Attempt, address: Address
) -> httpx2.Request:
    event = payloads.shown(attempt.event_id, attempt.type, attempt.created_at, attempt.data, unit)
    body = event.model_dump_json()
    now = datetime.now(UTC)
    signatures = [standardwebhooks.Webhook(secret).sign(event.id, now, body) for secret in secrets]
    headers = {
        "Host": url.netloc.decode(),
        "Content-Type": "application/json",
        "User-Agent": f"Glycast/{__version__}",
        "webhook-id": event.id,
        "webhook-timestamp": str(int(now.timestamp())),
        "webhook-signature": " ".join(signatures),
    }
    by_address = url.copy_with(host=str(address))
    certified_name = {"sni_hostname": url.raw_host.decode()}
    return client.build_request("POST", by_address, content=body, headers=headers, extensions=certified_name)


async def _post(
    client: httpx2.AsyncClient, reachable: Sequence[Address], request_to: Callable[[Address], httpx2.Request]
) -> httpx2.Response:
    """To the first address that takes a connection. The answer's body is yet to be read."""
    *preferred, last = reachable
    for address in preferred:
        with suppress(httpx2.ConnectError, httpx2.ConnectTimeout):
            return await client.send(request_to(address), stream=True)
    return await client.send(request_to(last), stream=True)


async def _discard_body(response: httpx2.Response) -> None:
    """The status alone decides, so a body may break off or never end."""
    with suppress(TimeoutError, httpx2.HTTPError, OSError):
        async with aclosing(response), asyncio.timeout(_MAX_BODY_S):
            async for _ in response.aiter_raw():
                if response.num_bytes_downloaded > _MAX_BODY_BYTES:
                    break
