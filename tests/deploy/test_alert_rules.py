"""deploy/alerts.yml, run by promtool on made-up series."""

import re
import shutil
import subprocess

import pytest
import yaml

from tests.manual.pages import ROOT
from tests.support import metric_values

RULES_FILE = ROOT / "deploy" / "alerts.yml"
RULES = yaml.safe_load(RULES_FILE.read_text())["groups"][0]["rules"]
MINUTES = 130

HEARTBEAT = "glycast_worker_heartbeat_age_seconds"
OLDEST_CHECK = "glycast_oldest_check_age_seconds"
OLDEST_DELIVERY = "glycast_oldest_delivery_age_seconds"
STANDBY_LOST = 'glycast_database_fault{code="standby_unavailable"}'
QUICK_EVENTS = 'glycast_alert_delay_seconds_bucket{le="5"}'
GIVEN_UP = 'glycast_failed_deliveries_total{error="timed_out",final="true"}'
NO_KEY = 'glycast_failed_deliveries_total{error="secret_key_missing",final="false"}'
ERRORS = 'glycast_request_duration_seconds_count{route="/v1/overview",status="500"}'
CALIBRATIONS = 'glycast_queue_depth{kind="calibrate",status="queued"}'


def steady(value):
    return rising(0, value)


def rising(by_minute, start=0):
    return f"{start}{by_minute:+}x{MINUTES}"


# A service that is well: some deliveries are retried, few requests fail, and an upgrade's calibrations are worked off.
HEALTHY = {
    "up": steady(1),
    HEARTBEAT: steady(2),
    OLDEST_CHECK: steady(1),
    OLDEST_DELIVERY: steady(1),
    STANDBY_LOST: steady(0),
    QUICK_EVENTS: rising(98),
    'glycast_alert_delay_seconds_bucket{le="30"}': rising(100),
    'glycast_alert_delay_seconds_bucket{le="+Inf"}': rising(100),
    GIVEN_UP: steady(3),
    NO_KEY: steady(0),
    'glycast_failed_deliveries_total{error="timed_out",final="false"}': rising(1),
    ERRORS: rising(1),
    'glycast_request_duration_seconds_count{route="/v1/overview",status="200"}': rising(1000),
    CALIBRATIONS: rising(-100, start=50_000),
}
FAULTS = [
    (None, {}),
    ("GlycastDown", {"up": steady(0)}),
    ("GlycastDown", {"up": None}),
    ("GlycastDatabaseFault", {STANDBY_LOST: steady(1)}),
    ("GlycastWorkerSilent", {HEARTBEAT: steady(31)}),
    ("GlycastChecksDelayed", {OLDEST_CHECK: steady(31)}),
    ("GlycastDeliveriesDelayed", {OLDEST_DELIVERY: steady(31)}),
    ("GlycastAlertMetricsMissing", {HEARTBEAT: None}),
    ("GlycastAlertMetricsMissing", {OLDEST_CHECK: None}),
    ("GlycastEventsSlow", {QUICK_EVENTS: rising(80)}),
    ("GlycastDeliveriesLost", {GIVEN_UP: rising(1)}),
    ("GlycastDeliveriesLackKey", {NO_KEY: rising(1)}),
    ("GlycastServerErrors", {ERRORS: rising(20)}),
    ("GlycastCalibrationsPileUp", {CALIBRATIONS: rising(1, start=200)}),
]


def of_two_replicas(series):
    for selector, values in series.items():
        name, _, labels = selector.removesuffix("}").partition("{")
        for instance in ("a", "b") if values else ():
            yield {"series": f'{name}{{job="glycast",instance="{instance}",{labels}}}', "values": values}


def promtool_case(alert, changed_series):
    firing = {
        "expr": 'group by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": f"{MINUTES}m",
        "exp_samples": [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if alert else [],
    }
    series = list(of_two_replicas(HEALTHY | changed_series))
    return {"name": str(alert), "interval": "1m", "input_series": series, "promql_expr_test": [firing]}


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool, which Debian has in its package prometheus")
def test_each_fault_fires_its_own_alert_and_health_fires_none(tmp_path):
    assert {alert for alert, _ in FAULTS if alert} == {rule["alert"] for rule in RULES}
    cases = tmp_path / "cases.yml"
    cases.write_text(
        yaml.safe_dump({"rule_files": [str(RULES_FILE)], "tests": [promtool_case(*each) for each in FAULTS]})
    )
    for arguments in (["check", "rules", RULES_FILE], ["test", "rules", cases]):
        done = subprocess.run(["promtool", *arguments], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr


def test_the_rules_read_only_metrics_and_labels_that_are_served(client):
    client.get("/healthz")
    served = metric_values(client)
    for name in {name for rule in RULES for name in re.findall(r"glycast_\w+", rule["expr"])}:
        assert any(sample.split()[0] == name for sample in served), name
    for selector in (STANDBY_LOST, GIVEN_UP, NO_KEY):
        assert " ".join([selector.partition("{")[0], *re.findall('"(.+?)"', selector)]) in served
