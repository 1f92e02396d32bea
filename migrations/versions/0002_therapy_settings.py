"""A patient's therapy settings. They are columns of `patients`, so that a forecast needs no join for them."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    for name in ("insulin_sensitivity_mg_dl", "carb_ratio_g", "basal_units_a_day"):
        op.add_column("patients", sa.Column(name, sa.Double()))
    op.create_check_constraint(
        op.f("patients_therapy_check"), "patients", "(insulin_sensitivity_mg_dl IS NULL) = (carb_ratio_g IS NULL)"
    )
