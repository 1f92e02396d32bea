"""The things that the examples at /docs name under `--demo`. tests/manual tries the examples themselves."""

from app.services import demo, demo_examples
from app.services.context import Context
from app.settings import Settings
from app.store import keys, schema
from app.store.events import webhooks
from tests.support import ok


def test_a_new_start_keeps_what_is_there_and_replaces_what_was_deleted(empty_database):
    schema.migrate(empty_database)
    context = Context.open(Settings(), empty_database)
    demo.start(context)
    first = demo_examples.prepare(context)
    assert demo_examples.prepare(context) == first

    with empty_database.transaction() as connection:
        assert webhooks.find_enabled(connection, first.webhook_id) is None
        webhooks.delete(connection, first.webhook_id)
        keys.revoke(connection, str(first.key_id))
    second = demo_examples.prepare(context)
    assert [name for name in first._fields if getattr(first, name) != getattr(second, name)] == ["webhook_id", "key_id"]


def test_without_the_demo_the_document_holds_no_key(client):
    assert "gly_" not in str(ok(client.get("/openapi.json")))
