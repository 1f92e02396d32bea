"""Why a version could not be fitted to a patient, which tells it from one that has yet to be tried."""

import sqlalchemy as sa
from alembic import op

revision = "0016"
down_revision = "0015"


def upgrade() -> None:
    op.create_table(
        "calibration_refusals",
        sa.Column("patient_id", sa.BigInteger(), sa.ForeignKey("patients.id", ondelete="CASCADE"), primary_key=True),
        sa.Column("base_version", sa.Text(), primary_key=True),
        sa.Column("reason", sa.Text(), nullable=False),
    )
