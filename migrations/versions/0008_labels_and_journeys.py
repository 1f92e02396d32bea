"""A patient's label, preferred unit and journeys. They are columns of `patients`, so that a forecast needs no join."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.add_column("patients", sa.Column("label", sa.Text()))
    op.add_column("patients", sa.Column("unit", sa.Text()))
    op.add_column("patients", sa.Column("journeys", JSONB()))
    op.create_check_constraint(op.f("patients_unit_check"), "patients", "unit IN ('mg/dL', 'mmol/L')")
