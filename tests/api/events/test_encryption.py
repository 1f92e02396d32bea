"""GLYCAST_SECRET_KEY. These tests have a database of their own, since its secrets all share one key."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
from pydantic import ValidationError
from starlette.testclient import TestClient
from typer.testing import CliRunner

from app.api.main import create_app
from app.cli.main import cli
from app.services.context import Context
from app.services.events import retries
from app.services.events.encryption import Cipher
from app.settings import Settings
from app.store.db import schema
from tests.api.backstage import sql
from tests.api.events.delivering import deliver, failures, happen, signers
from tests.processes.harness import Deployment, wait_for
from tests.receiver import Receiver
from tests.support import Tenant, new_database, ok, problem

KEY, OTHER_KEY = "the first of two test keys", "the second of two test keys"
WITHOUT_THE_KEY = [("", "secret_key_missing"), (OTHER_KEY, "secret_key_wrong")]


@pytest.fixture(scope="module")
def own_client(postgres):
    with new_database(postgres) as database:
        schema.migrate(database)
        with TestClient(create_app(Context.open(Settings(), database))) as client:
            yield client


@pytest.fixture
def site(own_client):
    """`use` gives the API and the worker other keys, and `run` runs a command with them."""
    runtime = own_client.app.state.runtime
    tenant = Tenant(own_client, runtime.context)

    def use(keys):
        settings = Settings(webhook_allow="127.0.0.1/32", secret_key=keys)
        runtime.context = tenant.context = replace(runtime.context, settings=settings)

    def run(*arguments, **options):
        keys = ",".join(tenant.context.settings.secret_key)
        environment = {"GLYCAST_DATABASE_URL": tenant.context.database.conninfo, "GLYCAST_SECRET_KEY": keys}
        return CliRunner().invoke(cli, arguments, env=environment, catch_exceptions=False, **options)

    with Receiver() as receiver:
        yield SimpleNamespace(tenant=tenant, receiver=receiver, use=use, run=run)
    sql(tenant, "DELETE FROM webhooks")


def add_webhook(site):
    return ok(site.tenant.post("/v1/webhooks", url=site.receiver.url))


def rotate(site, webhook):
    return site.tenant.post(f"/v1/webhooks/{webhook['id']}/rotate")


def stored(site):
    return str(sql(site.tenant, "SELECT secret, previous_secrets FROM webhooks ORDER BY id"))


def assert_signed_by(site, webhook, *secrets):
    happen(site.tenant)
    assert deliver(site.tenant, webhook)["status"] == "delivered"
    assert signers(site.receiver.received[-1], *secrets) == list(secrets)


def test_no_secret_is_stored_in_plain_with_a_key(site):
    site.use(KEY)
    webhook = add_webhook(site)
    assert "whsec_" not in stored(site)
    new_secret = ok(rotate(site, webhook))["secret"]
    assert "whsec_" not in stored(site)
    assert_signed_by(site, webhook, webhook["secret"], new_secret)


def test_plain_secrets_go_on_signing_and_are_encrypted_and_the_key_can_change(site):
    site.use("")
    webhook = add_webhook(site)
    secrets = webhook["secret"], ok(rotate(site, webhook))["secret"]
    assert all(secret in stored(site) for secret in secrets)
    for keys in (KEY, f"{KEY},{OTHER_KEY}", f"{OTHER_KEY},{KEY}", OTHER_KEY):
        site.use(keys)
        assert_signed_by(site, webhook, *secrets)
        assert site.run("migrate").exit_code == 0
        assert "whsec_" not in stored(site)
        assert_signed_by(site, webhook, *secrets)


@pytest.mark.parametrize(("keys", "code"), WITHOUT_THE_KEY)
def test_a_worker_without_the_key_says_so_and_loses_no_delivery(site, caplog, keys, code):
    site.use(KEY)
    webhook = add_webhook(site)
    before = failures(site.tenant)
    site.use(keys)
    happen(site.tenant)
    for _ in range(len(retries.WAITS_S) + 2):
        held = deliver(site.tenant, webhook)
    assert (held["status"], held["error"], held["attempts"]) == ("pending", code, 0)
    assert site.receiver.received == []
    assert caplog.text.count("GLYCAST_SECRET_KEY") == 1
    assert failures(site.tenant) - before == {(code, "false"): 1}
    assert sql(site.tenant, "SELECT wakes_at > created_at + interval '4 seconds' FROM webhooks") == [(True,)]

    site.use(KEY)
    delivery = deliver(site.tenant, webhook)
    assert (delivery["event_id"], delivery["status"], delivery["error"]) == (held["event_id"], "delivered", None)


@pytest.mark.parametrize(("keys", "code"), WITHOUT_THE_KEY)
def test_the_api_and_a_start_without_the_key_say_so_and_change_no_secret(site, caplog, keys, code):
    site.use("")
    plain = add_webhook(site)
    site.use(KEY)
    encrypted = add_webhook(site)
    before = stored(site)
    site.use(keys)
    problem(site.tenant.post("/v1/webhooks", url=site.receiver.url), 503, code)
    problem(rotate(site, plain), 503, code)
    problem(site.tenant.post(f"/v1/webhooks/{encrypted['id']}/test"), 503, code)
    assert len(site.tenant.items("webhooks", "/v1")) == 2
    site.run("migrate")
    assert [(each.levelname, each.fields["code"]) for each in caplog.records] == [("ERROR", code)]
    assert stored(site) == before


def test_a_real_worker_with_the_key_sends_what_one_without_it_held_back(site, tmp_path):
    site.use(KEY)
    webhook = add_webhook(site)
    happen(site.tenant)
    database_url = site.tenant.context.database.conninfo
    with Deployment(tmp_path, database_url=database_url, webhook_allow="127.0.0.1/32") as deployment:
        keyless = deployment.start("worker")
        wait_for(lambda: keyless.log.read_text().count("secret_key_missing") == 2)  # at its start, and for the event
        keyless.terminate()
        keyless.wait()
        assert site.receiver.received == []
        deployment.environment["GLYCAST_SECRET_KEY"] = KEY
        deployment.start("worker")
        (received,) = wait_for(lambda: site.receiver.received)
    assert signers(received, webhook["secret"]) == [webhook["secret"]]


def test_after_a_key_is_lost_deliveries_wait_for_a_new_secret(site):
    site.use(KEY)
    webhook = add_webhook(site)
    before = stored(site)
    assert site.run("forget-secrets", "--yes").exit_code == 0
    site.use(OTHER_KEY)
    assert site.run("forget-secrets", input="n\n").exit_code == 1
    assert stored(site) == before

    assert site.run("forget-secrets", "--yes").exit_code == 0
    happen(site.tenant)
    assert deliver(site.tenant, webhook)["error"] == "secret_lost"
    secret = ok(rotate(site, webhook))["secret"]
    assert deliver(site.tenant, webhook)["status"] == "delivered"
    assert signers(site.receiver.received[-1], secret) == [secret]


def test_the_stored_format_stays_readable():
    stored_secret = (
        "fernet:gAAAAABrKMULIEcii5otD17tk3WLvL8-3udb---TbFcEsuCb88-02UIkRR6TN3wLesVhPC8of4z75pvx6GdXBDxkodJjnSktuQ=="
    )
    assert Cipher([KEY]).decrypt(stored_secret) == "whsec_c2VjcmV0"


def test_a_short_key_is_refused_and_no_key_is_shown():
    with pytest.raises(ValidationError, match="at least 16 characters"):
        Settings(secret_key=f"{KEY},short")
    assert KEY not in repr(Settings(secret_key=KEY))
