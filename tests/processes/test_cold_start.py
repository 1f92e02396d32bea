"""A real server with nothing compiled."""

import time
from concurrent.futures import ThreadPoolExecutor

from tests.processes.harness import Deployment, connect, family, is_gone, kill_all, wait_for
from tests.support import NOON_S, PATIENT, days, iso, meals_of, ok, readings_of

ROUTES = [f"{PATIENT}/forecast?horizon=120&at={iso(NOON_S)}", f"{PATIENT}/now?at={iso(NOON_S)}"]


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
    with ThreadPoolExecutor() as threads, Deployment(tmp_path) as deployment:
        deployment.environment["NUMBA_CACHE_DIR"] = str(kernels)
        server = deployment.serve("--no-worker")
        client = connect(server, deployment.key())
        ok(client.put(PATIENT, json={"timezone": "UTC", "condition": "type1"}))
        for route, body in entries.items():
            ok(client.post(f"{PATIENT}/{route}", json=body))
        slow = [threads.submit(client.get, f"{ROUTES[0]}&method=physiological") for _ in range(4)]
        time.sleep(0.5)

        assert [ok(client.get(route)) for route in ROUTES] == compiled_answers
        assert not list(kernels.rglob("network_outputs.*"))
        assert not any(each.done() for each in slow)

        (compiler,) = [each for each in family(server.pid) if "compile" in each.cmdline()]
        kill_all(family(server.pid)[:1])
        wait_for(lambda: is_gone(compiler))
