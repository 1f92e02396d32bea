import pytest

from app.settings import Settings
from tests.api.backstage import tenant_with
from tests.support import Tenant


@pytest.fixture(scope="module")
def open_site(context):
    with tenant_with(Settings(webhook_allow="127.0.0.1/32"), context) as tenant:
        yield tenant


@pytest.fixture
def sender(open_site):
    """A tenant whose webhooks may reach loopback."""
    return Tenant(open_site.client, open_site.context)
