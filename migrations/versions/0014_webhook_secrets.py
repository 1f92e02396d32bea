"""The secrets that a webhook had before a rotation, secrets that are lost, and the count of failed deliveries."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "0014"
down_revision = "0013"


def upgrade() -> None:
    op.alter_column("webhooks", "secret", nullable=True)
    op.add_column("webhooks", sa.Column("previous_secrets", JSONB(), nullable=False, server_default="[]"))
    op.create_table(
        "delivery_failures",
        sa.Column("error", sa.Text(), primary_key=True),
        sa.Column("is_final", sa.Boolean(), primary_key=True),
        sa.Column("total", sa.BigInteger(), nullable=False),
    )
