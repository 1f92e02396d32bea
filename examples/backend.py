"""Sign a patient up, send their readings as a phone would, and be warned before a low. README.md says how to run it."""

import argparse
import os
import sys
import uuid
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from queue import Empty
from typing import TypeVar

from glycast_client import AuthenticatedClient
from glycast_client.api.events import add_webhook, delete_webhook, put_alerts
from glycast_client.api.keys import add_key
from glycast_client.api.patients import delete_patient, put_patient
from glycast_client.api.records import add_readings
from glycast_client.models import (
    AlertRules,
    ChanceRule,
    Event,
    KeyIn,
    PatientIn,
    Problem,
    ReadingIn,
    ReadingsIn,
    WebhookIn,
)
from receiver import Receiver

Answer = TypeVar("Answer")

FALLING_MG_DL = (142, 140, 139, 135, 130, 124, 117, 109, 101, 93, 85, 77)
SENSOR_INTERVAL = timedelta(minutes=5)
PHONE_KEY_LIFETIME = timedelta(days=90)
MAX_WAIT_S = 300  # a service that has just been installed first compiles its models


def checked(answer: Answer | Problem | None) -> Answer:
    """The generated client returns a problem, where others would raise it."""
    if isinstance(answer, Problem):
        sys.exit(f"Glycast answered {answer.code}: {answer.detail}")
    return answer


def connect(url: str, key: str) -> AuthenticatedClient:
    return AuthenticatedClient(url, key, raise_on_unexpected_status=True)


def sign_up(backend: AuthenticatedClient) -> str:
    """The id is random, so that it says nothing about the person."""
    patient_id = uuid.uuid4().hex
    checked(put_patient.sync(patient_id, client=backend, body=PatientIn(timezone="Europe/Berlin", condition="type1")))
    checked(put_alerts.sync(patient_id, client=backend, body=AlertRules(low_soon=ChanceRule(chance=0.3))))
    print(f"Signed up {patient_id}")
    return patient_id


def make_phone_key(backend: AuthenticatedClient, patient_id: str) -> str:
    expires_at = datetime.now(UTC) + PHONE_KEY_LIFETIME
    wanted = KeyIn(patient_id=patient_id, scopes=["read", "write"], name="Phone", expires_at=expires_at)
    made = checked(add_key.sync(client=backend, body=wanted))
    print(f"The phone's key can {' and '.join(made.scopes)} until {made.expires_at:%F}")
    return made.key


def send_readings(phone: AuthenticatedClient, patient_id: str) -> None:
    """The last hour, one reading at a time. The last one is from now."""
    first_time = datetime.now(UTC) - (len(FALLING_MG_DL) - 1) * SENSOR_INTERVAL
    for index, glucose in enumerate(FALLING_MG_DL):
        reading = ReadingIn(time=first_time + index * SENSOR_INTERVAL, glucose=glucose)
        report = checked(add_readings.sync(patient_id, client=phone, body=ReadingsIn(readings=[reading])))
        print(f"{reading.time:%H:%M} {glucose} mg/dL: {report.stored} stored")


def wait_for_warning(receiver: Receiver, patient_id: str) -> Event:
    """A webhook gets the events of all of the tenant's patients."""
    while True:
        try:
            event = receiver.events.get(timeout=MAX_WAIT_S)
        except Empty:
            sys.exit("No warning came. Is a worker running?")
        if event.data.patient_id == patient_id:
            return event


def main(url: str, tenant_key: str) -> None:
    with connect(url, tenant_key) as backend, Receiver() as receiver, ExitStack() as cleanup:
        webhook = checked(add_webhook.sync(client=backend, body=WebhookIn(receiver.url, events=["glucose.low_soon"])))
        cleanup.callback(lambda: checked(delete_webhook.sync(webhook.id, client=backend)))
        patient_id = sign_up(backend)
        cleanup.callback(lambda: checked(delete_patient.sync(patient_id, client=backend)))

        with receiver.listening(webhook.secret), connect(url, make_phone_key(backend, patient_id)) as phone:
            send_readings(phone, patient_id)
            warning = wait_for_warning(receiver, patient_id)
        print(f"Verified {warning.type_} at {warning.data.glucose:g} mg/dL, with a chance of {warning.data.chance:.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url", help="Where Glycast is served. The tenant's key is read from GLYCAST_KEY.")
    arguments = parser.parse_args()
    if not os.environ.get("GLYCAST_KEY"):
        parser.error("set GLYCAST_KEY to a key from `glycast keys create --tenant NAME`")
    main(arguments.url, os.environ["GLYCAST_KEY"])
