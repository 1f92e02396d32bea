"""Scopes, names, expiry and last use of keys, and the audit trail."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects import postgresql

revision = "0007"
down_revision = "0006"

Time = sa.DateTime(timezone=True)

# The page of `serve --demo` gave these keys to any visitor, so they must not come to make others.
_LIMIT_DEMO_KEYS = """
    UPDATE keys SET scopes = '{read,write}' FROM tenants, patients
    WHERE tenants.id = keys.tenant_id AND tenants.name = 'demo' AND keys.patient_name = 'simulated'
        AND patients.tenant_id = tenants.id AND patients.name = keys.patient_name AND patients.simulated"""


def upgrade() -> None:
    # Keys that exist keep all that they could do. A new one has to name its scopes.
    op.add_column(
        "keys", sa.Column("scopes", postgresql.ARRAY(sa.Text()), nullable=False, server_default="{read,write,admin}")
    )
    op.alter_column("keys", "scopes", server_default=None)
    op.execute(_LIMIT_DEMO_KEYS)
    op.add_column("keys", sa.Column("name", sa.Text()))
    op.add_column("keys", sa.Column("expires_at", Time))
    op.add_column("keys", sa.Column("last_used_at", Time))
    op.create_index("keys_tenant_id_id_idx", "keys", ["tenant_id", "id"])

    op.create_table(
        "audit_entries",
        sa.Column("id", sa.BigInteger(), sa.Identity(), primary_key=True),
        sa.Column("tenant_id", sa.BigInteger(), sa.ForeignKey("tenants.id", ondelete="CASCADE"), nullable=False),
        sa.Column("created_at", Time, nullable=False, server_default=sa.func.now()),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("key_id", sa.BigInteger()),
        sa.Column("patient_name", sa.Text()),
        sa.Column("patient_digest", sa.LargeBinary()),
        sa.Column("details", postgresql.JSON(), nullable=False),
    )
    op.create_index("audit_entries_tenant_id_id_idx", "audit_entries", ["tenant_id", "id"])
    op.create_index("audit_entries_created_at_idx", "audit_entries", ["created_at"])
    op.create_index(
        "audit_entries_patient_digest_idx",
        "audit_entries",
        ["patient_digest"],
        postgresql_where=sa.text("patient_digest IS NOT NULL"),
    )
