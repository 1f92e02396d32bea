"""A real server with nothing compiled."""

import fcntl
import time
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pytest
from numba.core.caching import UserProvidedCacheLocator

from app import kernel_cache
from tests.processes.harness import Deployment, connect, family, is_gone, kill_all, wait_for
from tests.support import NOON_S, PATIENT, days, iso, meals_of, ok, readings_of

ROUTES = [f"{PATIENT}/forecast?horizon=120&at={iso(NOON_S)}", f"{PATIENT}/now?at={iso(NOON_S)}"]


def assert_alike(interpreted, compiled):
    """Compiled code may add in another order, which can tip a number's rounding by one in its last place."""
    if isinstance(compiled, dict):
        assert list(interpreted) == list(compiled)
        assert_alike(list(interpreted.values()), list(compiled.values()))
    elif isinstance(compiled, list):
        for pair in zip(interpreted, compiled, strict=True):
            assert_alike(*pair)
    elif isinstance(compiled, float):
        exponents = [Decimal(str(each)).normalize().as_tuple().exponent for each in (interpreted, compiled)]
        assert interpreted == pytest.approx(compiled, abs=1.01 * 10 ** min(0, *exponents))
    else:
        assert interpreted == compiled


def compilers(server):
    return [each for each in family(server.pid) if "compile" in each.cmdline()]


def test_a_cold_server_forecasts_at_once_as_a_warm_one_does_while_other_requests_wait(tmp_path, tenant):
    history = days(2)
    entries = {
        "meals": {"meals": [*meals_of(history), {"time": iso(NOON_S - 1800), "carbs_g": 40}]},
        "insulin": {"doses": [{"time": iso(NOON_S - 1500), "units": 4}]},
        "basal": {"rates": [{"time": iso(NOON_S - 3600), "units_an_hour": 0, "duration_min": 30}]},
        "readings": {"readings": readings_of(history)},
    }
    for route, body in entries.items():
        ok(tenant.post(f"{PATIENT}/{route}", **body))
    compiled_answers = [ok(tenant.get(route)) for route in ROUTES]

    kernels = tmp_path / "kernels"
    folder = kernels / UserProvidedCacheLocator.get_suitable_cache_subpath(kernel_cache.__file__)
    folder.mkdir(parents=True)
    with (
        ThreadPoolExecutor() as threads,
        (folder / "compiler.lock").open("w") as lock,
        Deployment(tmp_path) as deployment,
    ):
        fcntl.flock(lock, fcntl.LOCK_EX)  # as another process's compiler would, so that nothing is compiled meanwhile
        deployment.environment["NUMBA_CACHE_DIR"] = str(kernels)
        server = deployment.serve("--no-worker")
        client = connect(server, deployment.key())
        ok(client.put(PATIENT, json={"timezone": "UTC", "condition": "type1"}))
        for route, body in entries.items():
            ok(client.post(f"{PATIENT}/{route}", json=body))
        slow = [threads.submit(client.get, f"{ROUTES[0]}&method=physiological") for _ in range(4)]
        time.sleep(0.5)

        assert_alike([ok(client.get(route)) for route in ROUTES], compiled_answers)
        assert not list(kernels.rglob("*.nbi"))
        assert not any(each.done() for each in slow)

        fcntl.flock(lock, fcntl.LOCK_UN)
        (compiler,) = wait_for(lambda: compilers(server))
        kill_all(family(server.pid)[:1])
        wait_for(lambda: is_gone(compiler))
