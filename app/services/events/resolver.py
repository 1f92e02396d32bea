"""Look up the hosts of webhooks.

A look-up cannot be cancelled, and a tenant chooses the name server that may leave it hanging. So no threads are
shared: each look-up has its own, and each tenant may have only so many.
"""

import asyncio
import socket
import threading
from collections import defaultdict
from concurrent.futures import Future
from ipaddress import ip_address

from app.errors import TooMany
from app.services.events.addresses import Address

MAX_LOOK_UPS = 32  # of one tenant at once, which is more than it can have webhooks

_TIMEOUT_S = 5

_lock = threading.Lock()
_under_way: defaultdict[int, dict[bytes, Future[list[Address]]]] = defaultdict(dict)  # by tenant and host


async def look_up(tenant_id: int, host: bytes) -> list[Address]:
    """The host's addresses in the system's order of preference. There are none if it cannot be found just now."""
    shared = _join_or_start(tenant_id, host)
    try:
        async with asyncio.timeout(_TIMEOUT_S):
            return await asyncio.shield(asyncio.wrap_future(shared))  # others may still be waiting for it
    except TimeoutError:
        return []


def _join_or_start(tenant_id: int, host: bytes) -> Future[list[Address]]:
    with _lock:
        of_tenant = _under_way[tenant_id]
        if host not in of_tenant:
            if len(of_tenant) >= MAX_LOOK_UPS:
                detail = "Too many of this tenant's hosts are still being looked up. Try again shortly."
                raise TooMany("busy", detail, retry_after_s=_TIMEOUT_S)
            threading.Thread(target=_resolve, args=(tenant_id, host), name="look-up", daemon=True).start()
            of_tenant[host] = Future()
        return of_tenant[host]


def _resolve(tenant_id: int, host: bytes) -> None:
    found: list[Address] = []
    try:
        answers = socket.getaddrinfo(host, None, 0, socket.SOCK_STREAM)
        found = list(dict.fromkeys(ip_address(socket_address[0]) for *_, socket_address in answers))
    except (OSError, UnicodeError):
        pass
    finally:
        with _lock:
            shared = _under_way[tenant_id].pop(host)
        shared.set_result(found)
