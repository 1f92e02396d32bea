"""Record this checkout as a release that later ones must keep faith with: `make release-fixture`.

It runs the real commands, fills a database with simulated patients over HTTP, and writes to fixtures/VERSION:

- backup.dump: the output of `glycast backup`;
- openapi.json.gz: the OpenAPI document;
- release.json.gz: the backup's keys and tables, the commands and settings, and the answers to a set of calls.
"""

import gzip
import json
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from app import __version__
from app.embedded_postgres.cluster import Cluster
from app.glucose.units import DAY_S, HOUR_S, MINUTE_S
from tests.api.nightscout.site import profile
from tests.processes.harness import Deployment, connect, wait_for
from tests.receiver import Receiver
from tests.release import interface
from tests.support import NOON_S, days, iso, meals_of, ok, readings_of

FIXTURES = Path(__file__).parent / "fixtures"
CALIBRATED_UNTIL_S = NOON_S - DAY_S
SENSOR = "/v1/sensors/bench"
TRAVELLER = "/v1/patients/eve"
ALERTS = {"low_soon": {"chance": 0.3}, "low": {"glucose": 70}, "high": {"glucose": 250}, "stale": {"minutes": 30}}
MINUTES = np.arange(0, 10.01, 0.125)


def simulated_patients():
    """Each patient's details and record. Between them they have both kinds of sensor, a log and none, and a step."""
    ada, cy = days(17, seed=1), days(4, seed=3)
    boluses = np.column_stack([ada.meals[:, 0] - 5 * MINUTE_S, (ada.meals[:, 1] / 12).round(1)])
    step = 40 * (cy.time_s >= NOON_S - 7 * HOUR_S)
    return {
        "ada": ({"timezone": "Europe/Berlin", "condition": "type1", "weight_kg": 68}, replace(ada, boluses=boluses)),
        "bo": ({"timezone": "America/Chicago", "condition": "none"}, days(10, seed=2, interval_min=15)),
        "cy": ({"timezone": "UTC"}, replace(cy, glucose_mg_dl=cy.glucose_mg_dl + step, meals=cy.meals[:0])),
        "di": ({"timezone": "UTC", "condition": "type1"}, days(8, seed=4)),
    }


def moments_to_ask(history):
    """In the last day, which no calibration has read: its lowest, its highest, between readings, and after the step."""
    last_day = history.between(CALIBRATED_UNTIL_S + HOUR_S, NOON_S)
    extremes = last_day.time_s[[last_day.glucose_mg_dl.argmin(), last_day.glucose_mg_dl.argmax()]]
    return [iso(at_s) for at_s in (*extremes, NOON_S + 130, NOON_S - 7 * HOUR_S + 10 * MINUTE_S)]


def sensor_run(concentration, points=None):
    noise = np.random.default_rng(round(10 * concentration)).normal(0, 0.002, len(MINUTES))
    voltages = 3 - 2 * concentration / (concentration + 8) * (1 - np.exp(-0.9 * MINUTES)) + noise
    return {"minutes": MINUTES[:points].tolist(), "voltages": voltages[:points].round(4).tolist()}


class Recorder:
    def __init__(self, deployment):
        self.deployment = deployment
        self.keys = {
            "tenant": deployment.key("clinic"),
            "patient": deployment.run("keys", "create", "--tenant", "clinic", "--patient", "di").stdout.strip(),
            "stranger": deployment.key("other"),
            "revoked": deployment.key("clinic"),
        }
        deployment.run("keys", "revoke", self.keys["revoked"])
        server = deployment.serve("--no-worker")
        self.clients = {name: connect(server, key) for name, key in self.keys.items()}
        self.client = self.clients["tenant"]
        self.keys["follower"] = ok(self.client.post("/v1/keys", json={"patient_id": "di", "scopes": ["read"]}))["key"]
        self.clients["follower"] = connect(server, self.keys["follower"])
        self.patients = simulated_patients()
        self.calls = []

    def send(self, name, history):
        path = f"/v1/patients/{name}"
        meals = [meal | {"name": f"Meal {index % 3}"} for index, meal in enumerate(meals_of(history))]
        doses = [
            {"time": iso(time_s), "units": units, "kind": "bolus"} for time_s, units, _ in history.boluses.tolist()
        ]
        ok(self.client.post(f"{path}/meals", json={"meals": meals}))
        ok(self.client.post(f"{path}/insulin", json={"doses": doses}))
        ok(self.client.post(f"{path}/readings", json={"readings": readings_of(history)}))

    def run_jobs(self, *bodies):
        """Queue some jobs, and run a worker until every job has succeeded and every risk is stored."""
        asked = [ok(self.client.post("/v1/jobs", json=body))["id"] for body in bodies]
        worker = self.deployment.start("worker")
        wait_for(lambda: all(job["finished_at"] for job in ok(self.client.get("/v1/jobs"))["items"]))
        wait_for(lambda: all(risk["computed_at"] for risk in ok(self.client.get("/v1/hypo-risk"))["items"]))
        worker.terminate()
        worker.wait()
        assert {job["status"] for job in ok(self.client.get("/v1/jobs"))["items"]} == {"succeeded"}
        return [ok(self.client.get(f"/v1/jobs/{job_id}")) for job_id in asked]

    def fill(self):
        for name, (details, history) in self.patients.items():
            ok(self.client.put(f"/v1/patients/{name}", json=details))
            self.send(name, history.until(CALIBRATED_UNTIL_S))
        for concentration in (1, 2.5, 5, 10, 15, 20):
            run = sensor_run(concentration) | {"concentration": concentration}
            ok(self.client.post(f"{SENSOR}/experiments", json=run))
        ok(self.client.post(f"{SENSOR}/calibrate"))
        self.run_jobs()

        kinds = ("forecast", "meal_detection")
        for job in self.run_jobs(*({"kind": "train", "model": kind} for kind in kinds)):
            ok(self.client.post(f"/v1/models/{job['model']}/activate", json={"version": job["result"]["version"]}))
        # Only a patient with readings up to now has a stored risk and served forecasts.
        ok(self.client.put("/v1/patients/live", json={"timezone": "UTC", "condition": "type1"}))
        self.send("live", days(7.1, time.time(), seed=5, interval_min=15))
        with Receiver() as receiver:
            ok(self.client.post("/v1/webhooks", json={"url": receiver.url, "events": ["glucose.low"]}))
            self.add_traveller_at_a_low()
            self.run_jobs(*({"kind": "calibrate", "patient_id": name} for name in ("ada", "bo")))
        ok(self.client.get("/v1/patients/live/forecast", params={"horizon": 30}))
        ok(self.client.get("/v1/patients/live/accuracy", params={"source": "served"}))

        # No worker runs from here on, so the backup also holds queued jobs.
        for name, (_, history) in self.patients.items():
            self.send(name, history.between(CALIBRATED_UNTIL_S + 1, NOON_S))
        basal = {"time": iso(NOON_S - 14 * HOUR_S), "units": 18, "kind": "basal"}
        ok(self.client.post("/v1/patients/ada/insulin", json={"doses": [basal]}))
        treatments = [
            {"eventType": "Meal Bolus", "created_at": iso(NOON_S - 3 * HOUR_S), "carbs": 30, "insulin": 2.5},
            {"eventType": "Correction Bolus", "created_at": iso(NOON_S - 2 * HOUR_S), "insulin": 1, "uuid": "dose-1"},
            {"_id": "5f1e2d3c4b5a697887960504", "created_at": iso(NOON_S - HOUR_S), "carbs": 12, "foodType": "Juice"},
        ]
        ok(self.clients["patient"].post("/api/v1/treatments", json=treatments))
        entry = {"type": "sgv", "sgv": 104, "date": 1000 * (NOON_S + 300), "direction": "Flat", "device": "phone"}
        ok(self.clients["patient"].post("/api/v1/entries", json=[entry]))
        ok(self.clients["patient"].post("/api/v1/profile", json=profile()))
        ok(self.client.get(f"/api/v2/authorization/request/{self.keys['patient']}"))
        ok(self.client.get("/v1/patients/ada/forecast", params={"method": "ar2", "at": iso(NOON_S)}))  # a noted use
        ok(self.client.put(f"{TRAVELLER}/alerts", json=ALERTS))  # which leaves a check in the queue
        ok(self.clients["stranger"].put("/v1/alerts", json=ALERTS))
        ok(self.client.get("/v1/keys"))  # which writes the keys' last uses, so that no row changes after the backup

    def add_traveller_at_a_low(self):
        ok(self.client.put(TRAVELLER, json={"timezone": "Europe/Berlin", "condition": "type1"}))
        self.send("eve", days(3, seed=6))
        journey = {"timezone": "Asia/Tokyo", "timezone_from": iso(NOON_S - DAY_S)}
        ok(self.client.patch(TRAVELLER, json=journey | {"label": "Eve", "unit": "mmol/L"}))
        ok(self.client.put(f"{TRAVELLER}/therapy", json={"insulin_sensitivity_mg_dl": 45, "carb_ratio_g": 12}))
        ok(self.client.put(f"{TRAVELLER}/alerts", json=ALERTS))
        ok(self.client.post(f"{TRAVELLER}/readings", json={"readings": [{"time": iso(time.time()), "glucose": 58}]}))

    def ask(self, method, path, body=None, /, key="tenant", **params):
        response = self.clients[key].request(method, path, params=params, json=body)
        is_json = "json" in response.headers["content-type"]
        answer = response.json() if is_json else response.text
        request = {"key": key, "method": method, "path": path, "params": params, "body": body}
        self.calls.append(request | {"status": response.status_code, "answer": answer})
        return answer

    def ask_for_records(self):
        last_hours = {"from": iso(NOON_S - 6 * HOUR_S)}
        for path in (
            "/v1/audit",
            "/v1/events",
            "/v1/webhooks",
            TRAVELLER,
            f"{TRAVELLER}/alerts",
            f"{TRAVELLER}/therapy",
        ):
            self.ask("GET", path)
        self.ask("GET", f"{TRAVELLER}/now", at=iso(NOON_S), unit="mmol/L", horizon=120)
        for report in ("summary", "meal-responses"):
            self.ask("GET", f"{TRAVELLER}/{report}", to=iso(NOON_S))
        self.ask("POST", "/v1/patients/di/readings", {"readings": []}, key="follower")
        self.ask("GET", "/api/v1/profile.json", key="patient")
        for key in self.keys:
            self.ask("GET", "/v1/patients", key=key)
            self.ask("GET", "/v1/patients/ada", key=key)
        for path in ("/v1/jobs", "/v1/hypo-risk", "/v1/sensors", f"{SENSOR}/experiments/1", "/v1/patients/ada/meals/1"):
            self.ask("GET", path)
        for name in self.patients:
            path = f"/v1/patients/{name}"
            self.ask("GET", f"{path}/meals")
            self.ask("GET", f"{path}/insulin")
            self.ask("GET", f"{path}/summary")
            self.ask("GET", f"{path}/export", format="csv", **last_hours)
            first_page = self.ask("GET", f"{path}/readings", limit=5, unit="mmol/L")
            self.ask("GET", f"{path}/readings", limit=5, cursor=first_page["next"])
        self.ask("GET", "/v1/patients/di/export", **last_hours)
        self.ask("GET", "/v1/patients/live/export")
        self.ask("GET", "/v1/patients/live/accuracy", source="served")
        self.ask("GET", "/v1/patients/ada/forecast", at=iso(NOON_S + HOUR_S))
        self.ask("GET", "/api/v1/entries.json", key="patient", count=3)
        self.ask("GET", "/api/v1/treatments.json", key="patient", count=6)
        self.ask("POST", "/v1/patients/ada/readings", {"readings": readings_of(self.patients["ada"][1])[-3:]})

    def ask_of_version(self, kind, method, version):
        self.ask("POST", f"/v1/models/{kind}/activate", {"version": version})
        if kind == "sensor":
            for family in (None, "exponential", "logistic", "generalized_logistic"):
                self.ask("POST", f"{SENSOR}/estimate", sensor_run(7, points=17) | {"method": family})
            self.ask("POST", "/v1/sensors/uncalibrated/estimate", sensor_run(7, points=41))
            return
        for name, (_, history) in self.patients.items():
            path = f"/v1/patients/{name}"
            if kind == "meal_detection":
                self.ask("GET", f"{path}/meal-flags", method=method, **{"from": iso(NOON_S - 3 * DAY_S)})
                continue
            for at in moments_to_ask(history):
                if kind == "forecast":
                    self.ask("GET", f"{path}/forecast", method=method, at=at, horizon=60)
                elif kind == "meal_response":
                    self.ask("POST", f"{path}/meal-forecast", {"method": method, "at": at, "carbs_g": 55, "fat_g": 20})
                else:
                    self.ask("GET", f"{path}/{kind.replace('_', '-')}", method=method, at=at)
        if kind == "forecast":
            batch = {"patient_ids": ["ada", "nobody", "bo"], "method": method, "at": iso(NOON_S), "level": 0.8}
            self.ask("POST", "/v1/forecasts", batch | {"unit": "mmol/L"})
            period = {"from": iso(CALIBRATED_UNTIL_S - HOUR_S), "to": iso(CALIBRATED_UNTIL_S + HOUR_S)}
            self.ask("GET", "/v1/patients/ada/accuracy", method=method, limit=3, **period)


def write(path, content):
    path.write_bytes(gzip.compress(json.dumps(content, indent=1).encode(), mtime=0))


def record(target):
    with tempfile.TemporaryDirectory() as folder, Deployment(Path(folder), webhook_allow="127.0.0.1/32") as deployment:
        recorder = Recorder(deployment)
        recorder.fill()
        target.mkdir(parents=True)
        deployment.run("backup", target / "backup.dump")
        cluster = Cluster(deployment.folder / "data")
        url = cluster.url(cluster.run_dir)
        tables = interface.table_contents(url, interface.table_columns(url))

        recorder.ask_for_records()
        versions = ok(recorder.client.get("/v1/models"))["items"]
        calibrations = ok(recorder.client.get("/v1/patients/ada/calibration"))["items"]
        for each in versions:
            recorder.ask_of_version(each["kind"], each["method"], each["version"])
        release = {
            "keys": recorder.keys,
            "tables": tables,
            "commands": interface.commands(),
            "settings": interface.settings(),
            "functions": interface.public_functions(),
            "error_codes": interface.documented_error_codes(),
            "versions": versions,
            "calibrations_of_ada": calibrations,
            "calls": recorder.calls,
        }
        write(target / "release.json.gz", release)
        write(target / "openapi.json.gz", ok(recorder.client.get("/openapi.json")))


if __name__ == "__main__":
    if (FIXTURES / __version__).exists():
        sys.exit(f"Release {__version__} is recorded already. Raise the version in app/__init__.py first.")
    record(FIXTURES / __version__)
