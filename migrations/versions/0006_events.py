"""Alert rules, events, and their delivery by webhook."""

from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects import postgresql

revision = "0006"
down_revision = "0005"

Time = sa.DateTime(timezone=True)


def _id() -> sa.Column[int]:
    return sa.Column("id", sa.BigInteger(), sa.Identity(), primary_key=True)


def _owner(name: str, **options: Any) -> sa.Column[int]:
    return sa.Column(f"{name}_id", sa.BigInteger(), sa.ForeignKey(f"{name}s.id", ondelete="CASCADE"), **options)


def _now(name: str) -> sa.Column[Any]:
    return sa.Column(name, Time, nullable=False, server_default=sa.func.now())


def upgrade() -> None:
    op.create_table(
        "alerts",
        _owner("patient", primary_key=True),
        sa.Column("low_soon_chance", sa.Double()),
        sa.Column("low_mg_dl", sa.Double()),
        sa.Column("high_mg_dl", sa.Double()),
        sa.Column("stale_min", sa.Integer()),
        sa.Column("episodes", postgresql.JSON()),
        sa.Column("checked_until", Time),
        sa.Column("stale_at", Time),
        sa.Column("is_silent", sa.Boolean(), nullable=False, server_default="false"),
    )
    op.create_index("alerts_stale_at_idx", "alerts", ["stale_at"], postgresql_where=sa.text("stale_at IS NOT NULL"))

    op.create_table(
        "checks",
        _id(),
        _owner("patient", nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("reading_at", Time),
    )
    op.create_index("checks_patient_id_idx", "checks", ["patient_id"])

    op.create_table(
        "events",
        _id(),
        _owner("tenant", nullable=False),
        _owner("patient"),
        sa.Column("type", sa.Text(), nullable=False),
        _now("created_at"),
        sa.Column("data", postgresql.JSON(), nullable=False),
    )
    op.create_index("events_tenant_id_id_idx", "events", ["tenant_id", "id"])
    op.create_index("events_patient_id_id_idx", "events", ["patient_id", "id"])
    op.create_index("events_created_at_idx", "events", ["created_at"])

    op.create_table(
        "webhooks",
        _id(),
        _owner("tenant", nullable=False),
        sa.Column("url", sa.Text(), nullable=False),
        sa.Column("event_types", postgresql.ARRAY(sa.Text()), nullable=False),
        sa.Column("unit", sa.Text(), nullable=False),
        sa.Column("secret", sa.Text(), nullable=False),
        _now("created_at"),
        sa.Column("disabled_at", Time),
        sa.Column("wakes_at", Time),
    )
    op.create_index("webhooks_tenant_id_idx", "webhooks", ["tenant_id"])

    op.create_table(
        "deliveries",
        _owner("webhook", primary_key=True),
        _owner("event", primary_key=True),
        sa.Column("attempts", sa.Integer(), nullable=False, server_default="0"),
        sa.Column("next_attempt_at", Time),
        sa.Column("last_attempt_at", Time),
        sa.Column("response_status", sa.Integer()),
        sa.Column("error", sa.Text()),
    )
    op.create_index("deliveries_event_id_idx", "deliveries", ["event_id"])
    op.create_index(
        "deliveries_webhook_id_next_attempt_at_idx",
        "deliveries",
        ["webhook_id", "next_attempt_at"],
        postgresql_where=sa.text("next_attempt_at IS NOT NULL"),
    )
