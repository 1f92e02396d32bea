"""Look-ups, with a mock in place of the system's resolver."""

import asyncio
import threading
from ipaddress import ip_address
from types import SimpleNamespace

import pytest

from app.errors import TooMany
from app.services.events import resolver, webhooks
from tests.processes.harness import wait_for
from tests.support import problem

LOOPBACK = [ip_address("127.0.0.1")]


@pytest.fixture
def name_server(monkeypatch):
    """It answers at once, but for a host that begins with `hangs`."""
    server = SimpleNamespace(asked=[], let_go=threading.Event())

    def getaddrinfo(host, *_):
        server.asked.append(host)
        if host.startswith(b"hangs"):
            server.let_go.wait()
        return [(0, 0, 0, "", ("127.0.0.1", 0))]

    monkeypatch.setattr(resolver, "socket", SimpleNamespace(getaddrinfo=getaddrinfo, SOCK_STREAM=0))
    monkeypatch.setattr(resolver, "_TIMEOUT_S", 1)
    yield server
    server.let_go.set()
    wait_for(lambda: all(thread.name != "look-up" for thread in threading.enumerate()))


def look_up(*tenants_and_hosts):
    async def all_at_once():
        look_ups = [resolver.look_up(tenant_id, host.encode()) for tenant_id, host in tenants_and_hosts]
        return await asyncio.gather(*look_ups, return_exceptions=True)

    return asyncio.run(all_at_once())


def test_a_host_that_hangs_takes_one_thread_and_holds_up_no_other(name_server):
    assert look_up(*[(1, "hangs.example")] * 100, (1, "sound.example")) == [[]] * 100 + [LOOPBACK]
    assert sorted(name_server.asked) == [b"hangs.example", b"sound.example"]


def test_tenants_with_many_hosts_that_hang_hold_up_no_other_tenant(name_server):
    hanging = [(tenant_id, f"hangs-{tenant_id}-{number}.example") for tenant_id in (1, 2, 3) for number in range(100)]
    *of_hanging, of_other = look_up(*hanging, (4, "sound.example"))
    assert of_other == LOOPBACK
    assert sum(isinstance(each, TooMany) for each in of_hanging) == 3 * (100 - resolver.MAX_LOOK_UPS)
    assert len(name_server.asked) == 3 * resolver.MAX_LOOK_UPS + 1


def test_a_tenant_is_refused_only_while_its_look_ups_hang(name_server, tenant):
    assert resolver.MAX_LOOK_UPS > webhooks.MAX_WEBHOOKS
    look_up(*((tenant.id, f"hangs-{number}.example") for number in range(resolver.MAX_LOOK_UPS)))
    problem(tenant.post("/v1/webhooks", url="https://sound.example/"), 429, "busy")
    name_server.let_go.set()
    wait_for(lambda: look_up((tenant.id, "sound.example")) == [LOOPBACK], seconds=30)
