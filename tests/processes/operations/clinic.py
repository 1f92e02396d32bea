"""What a clinic does with a running Glycast."""

import secrets
import time
from contextlib import contextmanager
from types import SimpleNamespace

from tests.processes.harness import Deployment, connect, wait_for
from tests.receiver import Receiver
from tests.support import iso, metric_values, ok


@contextmanager
def serving(folder, **settings):
    """An API with its worker, and a webhook for lows."""
    with Deployment(folder, webhook_allow="127.0.0.1/32", **settings) as deployment, Receiver() as receiver:
        key = deployment.key()
        api = deployment.serve()
        client = connect(api, key)
        ok(client.put("/v1/alerts", json={"low": {"glucose": 70}}))
        ok(client.post("/v1/webhooks", json={"url": receiver.url, "events": ["glucose.low"]}))
        wait_for(lambda: "worker started" in api.log.read_text())
        yield SimpleNamespace(deployment=deployment, api=api, client=client, receiver=receiver)


def new_patient(client):
    name = secrets.token_hex(4)
    ok(client.put(f"/v1/patients/{name}", json={"timezone": "UTC"}))
    return name


def upload(client, name, glucose=110, time_s=None):
    reading = {"time": iso(time_s or time.time()), "glucose": glucose}
    return client.post(f"/v1/patients/{name}/readings", json={"readings": [reading]})


def warned_patients(receiver):
    return {each.event["data"]["patient_id"] for each in list(receiver.received)}


def a_low_is_delivered(site):
    name = new_patient(site.client)
    ok(upload(site.client, name, 60))
    return wait_for(lambda: name in warned_patients(site.receiver), 90)


def faults_in_metrics(client):
    prefix = "glycast_database_fault "
    return [name.removeprefix(prefix) for name, value in metric_values(client).items() if prefix in name and value]
