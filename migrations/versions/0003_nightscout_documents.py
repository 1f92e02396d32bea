"""Nightscout's treatments, profiles, entry labels and tokens.

Until now a treatment was stored only as a meal and a dose with its `_id` in `source_id`. Each such pair becomes a
treatment under the same id, with the fields that were served for it.
"""

from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects import postgresql

revision = "0003"
down_revision = "0002"

_POINTERS = {"meal_id": "meals", "bolus_id": "doses", "basal_id": "doses"}

# A file's treatments with one time and type and no id shared one. All but the first get an id of their own.
_SEPARATE_SHARED_IDS = """
UPDATE {table} SET source_id = left(encode(sha256(convert_to(source_id || '/' || place, 'UTF8')), 'hex'), 24)
FROM (
    SELECT id, row_number() OVER (PARTITION BY patient_id, source_id ORDER BY id) AS place
    FROM {table} WHERE source_id IS NOT NULL
) numbered
WHERE numbered.id = {table}.id AND place > 1
"""

# A meal that was moved away from its dose keeps its distance as `preBolus`.
_MOVE_TREATMENTS = """
WITH meal AS (SELECT * FROM meals WHERE source_id IS NOT NULL),
    dose AS (SELECT * FROM doses WHERE source_id IS NOT NULL)
INSERT INTO nightscout_treatments
    (patient_id, source_id, source_key, time, document, modified_at, meal_id, bolus_id, basal_id)
SELECT
    patient_id,
    source_id,
    coalesce(meal.source_key, dose.source_key),
    coalesce(dose.time, meal.time),
    (
        jsonb_strip_nulls(jsonb_build_object(
            'eventType', CASE
                WHEN dose.kind = 'bolus' AND meal.carbs_g > 0 THEN 'Meal Bolus'
                WHEN dose.kind = 'bolus' THEN 'Correction Bolus'
                WHEN meal.id IS NOT NULL THEN 'Carb Correction'
                ELSE 'Note'
            END,
            'created_at', to_char(
                coalesce(dose.time, meal.time) AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.MS"Z"'
            ),
            'preBolus', nullif(extract(epoch FROM meal.time - dose.time)::float8 / 60, 0),
            'carbs', meal.carbs_g,
            'protein', meal.protein_g,
            'fat', meal.fat_g,
            'insulin', CASE WHEN dose.kind = 'bolus' THEN dose.units END,
            'longActingInsulin', CASE WHEN dose.kind = 'basal' THEN dose.units END
        ))
        || CASE WHEN meal.id IS NULL THEN '{}'::jsonb ELSE jsonb_build_object('foodType', meal.name) END
    )::json,
    now(),
    meal.id,
    CASE WHEN dose.kind = 'bolus' THEN dose.id END,
    CASE WHEN dose.kind = 'basal' THEN dose.id END
FROM meal FULL JOIN dose USING (patient_id, source_id)
"""


def upgrade() -> None:
    op.create_table(
        "nightscout_treatments",
        *_document_columns(),
        sa.Column("source_key", sa.Text()),
        *(
            sa.Column(name, sa.BigInteger(), sa.ForeignKey(f"{table}.id", ondelete="SET NULL"))
            for name, table in _POINTERS.items()
        ),
    )
    for table in ("meals", "doses"):
        op.execute(_SEPARATE_SHARED_IDS.format(table=table))
    op.execute(_MOVE_TREATMENTS)
    _index("nightscout_treatments", "patient_id", "time")
    _index("nightscout_treatments", "patient_id", "source_key", only_where_set=True)
    _index("nightscout_treatments", "patient_id", "token_id", only_where_set=True)
    for name in _POINTERS:
        _index("nightscout_treatments", name, only_where_set=True)

    op.create_table("nightscout_profiles", *_document_columns())
    _index("nightscout_profiles", "patient_id", "time")

    op.create_table(
        "nightscout_entries",
        _patient_id(),
        sa.Column("time", sa.DateTime(timezone=True), primary_key=True),
        sa.Column("delta_mg_dl", postgresql.REAL()),
        sa.Column("device", sa.Text()),
        sa.Column("direction", sa.Text()),
        sa.Column("ids", postgresql.JSON()),
        sa.Column("is_disputed", sa.Boolean(), nullable=False, server_default=sa.false()),
    )
    op.create_index(
        "nightscout_entries_disputed_idx",
        "nightscout_entries",
        ["patient_id", "time"],
        postgresql_where=sa.text("is_disputed"),
    )

    op.create_table(
        "nightscout_tokens",
        sa.Column("id", sa.BigInteger(), sa.Identity(), primary_key=True),
        sa.Column("key_id", sa.BigInteger(), sa.ForeignKey("keys.id", ondelete="CASCADE"), nullable=False),
        sa.Column("digest", sa.LargeBinary(), nullable=False),
        sa.Column("expires_at", sa.DateTime(timezone=True), nullable=False),
        sa.UniqueConstraint("digest", name="nightscout_tokens_digest_key"),
    )
    _index("nightscout_tokens", "key_id")


def _patient_id() -> sa.Column[int]:
    return sa.Column("patient_id", sa.BigInteger(), sa.ForeignKey("patients.id", ondelete="CASCADE"), primary_key=True)


def _document_columns() -> list[sa.Column[Any]]:
    return [
        _patient_id(),
        sa.Column("source_id", sa.Text(), primary_key=True),
        sa.Column("time", sa.DateTime(timezone=True), nullable=False),
        sa.Column("document", postgresql.JSON(), nullable=False),
        sa.Column("modified_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("token_id", sa.BigInteger()),
    ]


def _index(table: str, *columns: str, only_where_set: bool = False) -> None:
    """With `only_where_set`, rows whose last column is null are left out."""
    where = sa.text(f"{columns[-1]} IS NOT NULL") if only_where_set else None
    op.create_index(op.f(f"{table}_{'_'.join(columns)}_idx"), table, list(columns), postgresql_where=where)
