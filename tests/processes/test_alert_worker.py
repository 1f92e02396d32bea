"""A real worker dies, and a new one starts with nothing compiled."""

import time

import yaml

from tests.manual.pages import ROOT
from tests.processes.harness import connect, deployed_over_tcp, family, kill_all, wait_for
from tests.receiver import Receiver
from tests.support import PATIENT, calm, codes, iso, metric_values, ok, readings_of, trace

RULES = {"low_soon": {}, "low": {"glucose": 70}, "urgent_low": {"glucose": 54}}


def is_healthy(deployment):
    """By the check that compose runs."""
    compose = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
    _, _, *arguments = compose["services"]["worker"]["healthcheck"]["test"]
    return deployment.run(*arguments, check=False).returncode == 0


def test_a_dead_worker_is_told_of_and_a_new_one_sends_the_low_before_it_has_compiled(tmp_path):
    with deployed_over_tcp(tmp_path, webhook_allow="127.0.0.1/32") as (_, deployment), Receiver() as receiver:
        client = connect(deployment.serve("--no-worker"), deployment.key())
        assert not is_healthy(deployment)
        worker = deployment.start("worker")
        ok(client.put(PATIENT, json={"timezone": "UTC"}))
        ok(client.put(f"{PATIENT}/alerts", json=RULES))
        ok(client.post("/v1/webhooks", json={"url": receiver.url, "events": ["glucose.urgent_low"]}))
        falling = trace([*calm(12, 100), 92, 80, 66], time.time() - 240)
        ok(client.post(f"{PATIENT}/readings", json={"readings": readings_of(falling)}))
        wait_for(lambda: ok(client.get("/v1/events"))["items"] and is_healthy(deployment))
        wait_for(lambda: "alerts_delayed" not in codes(ok(client.get(f"{PATIENT}/now"))))

        kill_all(family(worker.pid))
        ok(client.post(f"{PATIENT}/meals", json={"meals": [{"time": iso(time.time()), "carbs_g": 5}]}))
        time.sleep(31)
        report = ok(client.post(f"{PATIENT}/readings", json={"readings": [{"time": iso(time.time()), "glucose": 45}]}))
        assert codes(report) == ["alerts_delayed"]
        assert "alerts_delayed" in codes(ok(client.get(f"{PATIENT}/now")))
        metrics = metric_values(client)
        assert min(metrics["glycast_worker_heartbeat_age_seconds"], metrics["glycast_oldest_check_age_seconds"]) > 30
        assert not is_healthy(deployment)

        kernels = tmp_path / "kernels"
        deployment.environment["NUMBA_CACHE_DIR"] = str(kernels)
        worker = deployment.start("worker")
        (received,) = wait_for(lambda: receiver.received)
        assert not list(kernels.rglob("network_outputs.*"))  # the forecast's last kernels are still to come
        assert (received.event["type"], received.event["data"]["glucose"]) == ("glucose.urgent_low", 45)
        assert metric_values(client)["glycast_alert_delay_seconds_count"] == 2
        wait_for(lambda: metric_values(client)["glycast_worker_heartbeat_age_seconds"] < 30)
        kill_all(family(worker.pid))
