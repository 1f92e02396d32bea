"""Urgent levels, repeats, snoozes and tenants' default rules, and what tells how late alerts are."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import ARRAY

revision = "0015"
down_revision = "0014"

_TIME = sa.DateTime(timezone=True)
_EARLIER_RULES = {
    **dict.fromkeys(("low_soon_chance", "low_mg_dl", "high_mg_dl"), sa.Double),
    "stale_min": sa.Integer,
}
_NEW_RULES = {
    **dict.fromkeys(("urgent_low_mg_dl", "urgent_high_mg_dl"), sa.Double),
    "high_for_min": sa.Integer,
    **{f"{rule}_repeat_min": sa.Integer for rule in ("low_soon", "low", "urgent_low", "high", "urgent_high", "stale")},
}
_NEW_MEMORY = {
    **dict.fromkeys(("silence_since", "silence_told_at", "silence_retry_at", "snoozed_until"), _TIME),
    "snoozed_rules": ARRAY(sa.Text),
}


def upgrade() -> None:
    for name, column_type in (_NEW_RULES | _NEW_MEMORY).items():
        op.add_column("alerts", sa.Column(name, column_type))
    op.add_column("alerts", sa.Column("has_own_rules", sa.Boolean(), nullable=False, server_default="true"))
    op.create_table(
        "default_alerts",
        sa.Column("tenant_id", sa.BigInteger(), sa.ForeignKey("tenants.id", ondelete="CASCADE"), primary_key=True),
        *(sa.Column(name, column_type) for name, column_type in (_EARLIER_RULES | _NEW_RULES).items()),
        sa.Column("is_new", sa.Boolean(), nullable=False),
    )
    op.execute(
        """ALTER TABLE outdated_patients DROP CONSTRAINT outdated_patients_part_check,
        ADD CONSTRAINT outdated_patients_part_check CHECK (part IN ('risk', 'calibration', 'alerts'))"""
    )

    op.add_column("checks", sa.Column("queued_at", _TIME, nullable=False, server_default=sa.func.clock_timestamp()))
    op.add_column("checks", sa.Column("retry_at", _TIME))
    op.create_table(
        "heartbeats", sa.Column("host", sa.Text(), primary_key=True), sa.Column("beat_at", _TIME, nullable=False)
    )
    op.create_table(
        "alert_delays",
        sa.Column("up_to_s", sa.Double(), primary_key=True),
        sa.Column("events", sa.BigInteger(), nullable=False),
        sa.Column("total_s", sa.Double(), nullable=False),
    )
