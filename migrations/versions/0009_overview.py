"""What a clinic's list is served from: each patient's newest glucose, and their week's figures beside their risk."""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"

_WEEK_COLUMNS = ("mean_mg_dl", "wear", "very_low", "low", "in_range", "high", "very_high", "previous_in_range")
_FILL_NEWEST = """
    UPDATE patients p SET newest_glucose_mg_dl = (
        SELECT glucose_mg_dl FROM readings WHERE patient_id = p.id AND time = p.newest_reading_at
    ) WHERE newest_reading_at IS NOT NULL"""
_FILL_AT_RISK = "UPDATE hypo_risks SET at_risk = (answer ->> 'at_risk')::boolean WHERE probability IS NOT NULL"
# A worker stores the week's figures with the next risk.
_ASK_FOR_WEEKS = """
    INSERT INTO outdated_patients (tenant_id, patient_id, part)
    SELECT tenant_id, id, 'risk' FROM patients WHERE newest_reading_at >= now() - interval '168 hours'
    ON CONFLICT DO NOTHING"""


def upgrade() -> None:
    op.add_column("patients", sa.Column("newest_glucose_mg_dl", sa.REAL()))
    op.add_column("hypo_risks", sa.Column("at_risk", sa.Boolean()))
    for name in _WEEK_COLUMNS:
        op.add_column("hypo_risks", sa.Column(name, sa.Double()))
    op.execute(_FILL_NEWEST)
    op.execute(_FILL_AT_RISK)
    op.execute(_ASK_FOR_WEEKS)
