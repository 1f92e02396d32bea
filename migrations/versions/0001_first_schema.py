"""The first schema, with procrastinate's tables."""

import re
from importlib.resources import files

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects import postgresql

revision = "0001"
down_revision = None

# procrastinate's own steps up to a fixed one, so that this revision means the same under later releases of it.
LAST_QUEUE_STEP = "03.04.00_50_post_add_retry_failed_job_procedure.sql"

# Before version 17, Postgres cannot use a value in the transaction that added it to an enum. So the enums are made
# whole, and the steps' own statements on them are left out. So is the one that asks for plpgsql: every database has
# it, and some managed servers refuse the asking.
_QUEUE_ENUMS = """
    CREATE TYPE procrastinate_job_status AS ENUM (
        'todo', 'doing', 'succeeded', 'failed', 'cancelled', 'aborting', 'aborted');
    CREATE TYPE procrastinate_job_event_type AS ENUM (
        'deferred', 'started', 'deferred_for_retry', 'failed', 'succeeded', 'cancelled', 'abort_requested', 'aborted',
        'scheduled', 'retried')"""
_LEFT_OUT = re.compile(
    r"^(CREATE TYPE \w+ AS ENUM|ALTER TYPE \w+ ADD VALUE|CREATE EXTENSION IF NOT EXISTS plpgsql) [^;]*;", re.MULTILINE
)


def _create_queue() -> None:
    cursor = op.get_bind().connection.cursor()
    cursor.execute(_QUEUE_ENUMS)
    steps = sorted(files("procrastinate.sql.migrations").iterdir(), key=lambda step: step.name)
    for step in steps:
        if step.name.endswith(".sql") and step.name <= LAST_QUEUE_STEP:
            cursor.execute(_LEFT_OUT.sub("", step.read_text()))


def upgrade() -> None:
    _create_queue()
    op.create_table(
        "tenants",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), server_default=sa.text("now()"), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("tenants_pkey")),
        sa.UniqueConstraint("name", name=op.f("tenants_name_key")),
    )
    op.create_table(
        "active_models",
        sa.Column("tenant_id", sa.BigInteger(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("method", sa.Text(), nullable=False),
        sa.Column("version", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["tenant_id"], ["tenants.id"], name=op.f("active_models_tenant_id_fkey"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("tenant_id", "kind", "method", name=op.f("active_models_pkey")),
    )
    op.create_table(
        "keys",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("tenant_id", sa.BigInteger(), nullable=False),
        sa.Column("patient_name", sa.Text(), nullable=True),
        sa.Column("digest", sa.LargeBinary(), nullable=False),
        sa.Column("prefix", sa.Text(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), server_default=sa.text("now()"), nullable=False),
        sa.Column("revoked_at", sa.DateTime(timezone=True), nullable=True),
        sa.ForeignKeyConstraint(["tenant_id"], ["tenants.id"], name=op.f("keys_tenant_id_fkey"), ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("id", name=op.f("keys_pkey")),
        sa.UniqueConstraint("digest", name=op.f("keys_digest_key")),
    )
    op.create_index(op.f("keys_tenant_id_patient_name_idx"), "keys", ["tenant_id", "patient_name"])
    op.create_table(
        "patients",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("tenant_id", sa.BigInteger(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("timezone", sa.Text(), nullable=False),
        sa.Column("condition", sa.Text(), nullable=True),
        sa.Column("weight_kg", sa.Double(), nullable=True),
        sa.Column("simulated", sa.Boolean(), server_default="false", nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), server_default=sa.text("now()"), nullable=False),
        sa.Column("calibrated_until", sa.DateTime(timezone=True), nullable=True),
        sa.Column("risk_due_at", sa.DateTime(timezone=True), server_default=sa.text("now()"), nullable=False),
        sa.CheckConstraint(
            "condition IN ('none', 'prediabetes', 'type2', 'type1')", name=op.f("patients_condition_check")
        ),
        sa.ForeignKeyConstraint(
            ["tenant_id"], ["tenants.id"], name=op.f("patients_tenant_id_fkey"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("patients_pkey")),
        sa.UniqueConstraint("tenant_id", "name", name=op.f("patients_tenant_id_name_key")),
    )
    op.create_index(op.f("patients_risk_due_at_idx"), "patients", ["risk_due_at"])
    op.create_table(
        "sensors",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("tenant_id", sa.BigInteger(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("active_version", sa.Text(), nullable=True),
        sa.Column("created_at", sa.DateTime(timezone=True), server_default=sa.text("now()"), nullable=False),
        sa.ForeignKeyConstraint(["tenant_id"], ["tenants.id"], name=op.f("sensors_tenant_id_fkey"), ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("id", name=op.f("sensors_pkey")),
        sa.UniqueConstraint("tenant_id", "name", name=op.f("sensors_tenant_id_name_key")),
    )
    op.create_table(
        "calibrations",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("patient_id", sa.BigInteger(), nullable=False),
        sa.Column("base_version", sa.Text(), nullable=False),
        sa.Column("data_until", sa.DateTime(timezone=True), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("method", sa.Text(), nullable=False),
        sa.Column("version", sa.Text(), nullable=False),
        sa.Column("manifest", sa.Text(), nullable=False),
        sa.Column("arrays", sa.LargeBinary(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), server_default=sa.text("now()"), nullable=False),
        sa.ForeignKeyConstraint(
            ["patient_id"], ["patients.id"], name=op.f("calibrations_patient_id_fkey"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("calibrations_pkey")),
        sa.UniqueConstraint(
            "patient_id",
            "kind",
            "base_version",
            "data_until",
            name=op.f("calibrations_patient_id_kind_base_version_data_until_key"),
        ),
    )
    op.create_table(
        "doses",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("patient_id", sa.BigInteger(), nullable=False),
        sa.Column("time", sa.DateTime(timezone=True), nullable=False),
        sa.Column("units", sa.Double(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("source_id", sa.Text(), nullable=True),
        sa.Column("source_key", sa.Text(), nullable=True),
        sa.CheckConstraint("kind IN ('bolus', 'basal')", name=op.f("doses_kind_check")),
        sa.ForeignKeyConstraint(
            ["patient_id"], ["patients.id"], name=op.f("doses_patient_id_fkey"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("doses_pkey")),
    )
    op.create_index(
        op.f("doses_patient_id_source_id_idx"),
        "doses",
        ["patient_id", "source_id"],
        postgresql_where=sa.text("source_id IS NOT NULL"),
    )
    op.create_index(op.f("doses_patient_id_time_idx"), "doses", ["patient_id", "time"])
    op.create_table(
        "experiments",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("sensor_id", sa.BigInteger(), nullable=False),
        sa.Column("minutes", postgresql.ARRAY(sa.Double()), nullable=False),
        sa.Column("voltages", postgresql.ARRAY(sa.Double()), nullable=False),
        sa.Column("concentration", sa.Double(), nullable=False),
        sa.Column("digest", sa.LargeBinary(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), server_default=sa.text("now()"), nullable=False),
        sa.ForeignKeyConstraint(
            ["sensor_id"], ["sensors.id"], name=op.f("experiments_sensor_id_fkey"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("experiments_pkey")),
        sa.UniqueConstraint("sensor_id", "digest", name=op.f("experiments_sensor_id_digest_key")),
    )
    op.create_table(
        "hypo_risks",
        sa.Column("patient_id", sa.BigInteger(), nullable=False),
        sa.Column("computed_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("probability", sa.Double(), nullable=True),
        sa.Column("answer", postgresql.JSON(), nullable=False),
        sa.ForeignKeyConstraint(
            ["patient_id"], ["patients.id"], name=op.f("hypo_risks_patient_id_fkey"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("patient_id", name=op.f("hypo_risks_pkey")),
    )
    op.create_table(
        "jobs",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("tenant_id", sa.BigInteger(), nullable=False),
        sa.Column("patient_id", sa.BigInteger(), nullable=True),
        sa.Column("sensor_id", sa.BigInteger(), nullable=True),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("model", sa.Text(), nullable=True),
        sa.Column("method", sa.Text(), nullable=True),
        sa.Column("settings", postgresql.JSON(), nullable=False),
        sa.Column("automatic", sa.Boolean(), nullable=False),
        sa.Column("status", sa.Text(), server_default="queued", nullable=False),
        sa.Column("progress", sa.Double(), server_default="0", nullable=False),
        sa.Column("attempts", sa.Integer(), server_default="0", nullable=False),
        sa.Column(
            "result",
            postgresql.JSON(
                none_as_null=True,
            ),
            nullable=True,
        ),
        sa.Column("code", sa.Text(), nullable=True),
        sa.Column("reason", sa.Text(), nullable=True),
        sa.Column("created_at", sa.DateTime(timezone=True), server_default=sa.text("now()"), nullable=False),
        sa.Column("started_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("finished_at", sa.DateTime(timezone=True), nullable=True),
        sa.CheckConstraint("status IN ('queued', 'running', 'succeeded', 'failed')", name=op.f("jobs_status_check")),
        sa.ForeignKeyConstraint(["patient_id"], ["patients.id"], name=op.f("jobs_patient_id_fkey"), ondelete="CASCADE"),
        sa.ForeignKeyConstraint(["sensor_id"], ["sensors.id"], name=op.f("jobs_sensor_id_fkey"), ondelete="CASCADE"),
        sa.ForeignKeyConstraint(["tenant_id"], ["tenants.id"], name=op.f("jobs_tenant_id_fkey"), ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("id", name=op.f("jobs_pkey")),
    )
    op.create_index(
        "jobs_one_queued_idx", "jobs", ["patient_id"], unique=True, postgresql_where=sa.text("status = 'queued'")
    )
    op.create_index(op.f("jobs_patient_id_idx"), "jobs", ["patient_id"])
    op.create_index(op.f("jobs_status_finished_at_idx"), "jobs", ["status", "finished_at"])
    op.create_index(op.f("jobs_tenant_id_id_idx"), "jobs", ["tenant_id", "id"])
    op.create_table(
        "meals",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("patient_id", sa.BigInteger(), nullable=False),
        sa.Column("time", sa.DateTime(timezone=True), nullable=False),
        sa.Column("carbs_g", sa.Double(), nullable=False),
        sa.Column("protein_g", sa.Double(), nullable=True),
        sa.Column("fat_g", sa.Double(), nullable=True),
        sa.Column("fiber_g", sa.Double(), nullable=True),
        sa.Column("calories", sa.Double(), nullable=True),
        sa.Column("name", sa.Text(), nullable=True),
        sa.Column("source_id", sa.Text(), nullable=True),
        sa.Column("source_key", sa.Text(), nullable=True),
        sa.ForeignKeyConstraint(
            ["patient_id"], ["patients.id"], name=op.f("meals_patient_id_fkey"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("meals_pkey")),
    )
    op.create_index(
        op.f("meals_patient_id_source_id_idx"),
        "meals",
        ["patient_id", "source_id"],
        postgresql_where=sa.text("source_id IS NOT NULL"),
    )
    op.create_index(op.f("meals_patient_id_time_idx"), "meals", ["patient_id", "time"])
    op.create_table(
        "model_versions",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("tenant_id", sa.BigInteger(), nullable=False),
        sa.Column("sensor_id", sa.BigInteger(), nullable=True),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("method", sa.Text(), nullable=False),
        sa.Column("version", sa.Text(), nullable=False),
        sa.Column("manifest", sa.Text(), nullable=False),
        sa.Column("arrays", sa.LargeBinary(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), server_default=sa.text("now()"), nullable=False),
        sa.ForeignKeyConstraint(
            ["sensor_id"], ["sensors.id"], name=op.f("model_versions_sensor_id_fkey"), ondelete="CASCADE"
        ),
        sa.ForeignKeyConstraint(
            ["tenant_id"], ["tenants.id"], name=op.f("model_versions_tenant_id_fkey"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("model_versions_pkey")),
        sa.UniqueConstraint("tenant_id", "version", name=op.f("model_versions_tenant_id_version_key")),
    )
    op.create_table(
        "readings",
        sa.Column("patient_id", sa.BigInteger(), nullable=False),
        sa.Column("time", sa.DateTime(timezone=True), nullable=False),
        sa.Column("glucose_mg_dl", sa.REAL(), nullable=False),
        sa.Column("at_limit", sa.SmallInteger(), nullable=False),
        sa.CheckConstraint("glucose_mg_dl BETWEEN 20 AND 600", name=op.f("readings_glucose_check")),
        sa.ForeignKeyConstraint(
            ["patient_id"], ["patients.id"], name=op.f("readings_patient_id_fkey"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("patient_id", "time", name=op.f("readings_pkey")),
    )
    op.create_table(
        "served_forecasts",
        sa.Column("patient_id", sa.BigInteger(), nullable=False),
        sa.Column("method", sa.Text(), nullable=False),
        sa.Column("last_reading", sa.DateTime(timezone=True), nullable=False),
        sa.Column("level", sa.Double(), nullable=False),
        sa.Column("horizon_min", sa.SmallInteger(), nullable=False),
        sa.Column("at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("version", sa.Text(), nullable=False),
        sa.Column("last_mg_dl", sa.REAL(), nullable=False),
        sa.Column("points", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["patient_id"], ["patients.id"], name=op.f("served_forecasts_patient_id_fkey"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint(
            "patient_id", "method", "last_reading", "level", "horizon_min", name=op.f("served_forecasts_pkey")
        ),
    )
    op.create_index(op.f("served_forecasts_at_idx"), "served_forecasts", ["at"], postgresql_using="brin")
