"""The tables. All of a patient's is removed with them by a cascading foreign key, but for keys and audit entries."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, JSON, JSONB, REAL

from app.records.declaration import Amount, EntryKind, OneOf
from app.records.kinds import ENTRY_KINDS

metadata = sa.MetaData(
    naming_convention={
        "pk": "%(table_name)s_pkey",
        "fk": "%(table_name)s_%(column_0_name)s_fkey",
        "uq": "%(table_name)s_%(column_0_N_name)s_key",
        "ix": "%(table_name)s_%(column_0_N_name)s_idx",
        "ck": "%(table_name)s_%(constraint_name)s_check",
    }
)
Time = sa.DateTime(timezone=True)


def _id() -> sa.Column[int]:
    return sa.Column("id", sa.BigInteger, sa.Identity(), primary_key=True)


def _owner(name: str, *, nullable: bool = False) -> sa.Column[int]:
    """A foreign key to a tenant, a patient or a sensor. The row is deleted with its owner."""
    return sa.Column(f"{name}_id", sa.BigInteger, sa.ForeignKey(f"{name}s.id", ondelete="CASCADE"), nullable=nullable)


def _required(name: str, column_type: Any = sa.Text) -> sa.Column[Any]:
    return sa.Column(name, column_type, nullable=False)


def _defaults_to_now(name: str = "created_at") -> sa.Column[Any]:
    return sa.Column(name, Time, nullable=False, server_default=sa.func.now())


def _index_where_set(*columns: str) -> sa.Index:
    """It leaves out the rows whose last column is null."""
    return sa.Index(None, *columns, postgresql_where=sa.text(f"{columns[-1]} IS NOT NULL"))


def _artifact_columns() -> list[sa.Column[Any]]:
    """The columns that `Artifact.columns` fills, and the time of the row."""
    return [
        _required("kind"),
        _required("method"),
        _required("version"),
        _required("manifest"),
        _required("arrays", sa.LargeBinary),
        _defaults_to_now(),
    ]


def _entry_table(kind: EntryKind[Any]) -> sa.Table:
    columns = [
        sa.Column(
            field.name,
            sa.Double if isinstance(field.rule, Amount) else sa.Text,
            nullable=not field.is_required or field.name == kind.unknown_field,
        )
        for field in kind.fields
    ]
    choices = [
        sa.CheckConstraint(sa.column(field.name).in_(field.rule.words), name=field.name)
        for field in kind.fields
        if isinstance(field.rule, OneOf)
    ]
    # A partitioned table's key has to hold the time, and then serves as its index of time too.
    of_series = [sa.PrimaryKeyConstraint("patient_id", "time", "id")]
    of_others = [sa.PrimaryKeyConstraint("id"), sa.Index(None, "patient_id", "time")]
    return sa.Table(
        kind.plural,
        metadata,
        sa.Column("id", sa.BigInteger, sa.Identity(), nullable=False),
        _owner("patient"),
        _required("time", Time),
        *columns,
        sa.Column("source_id", sa.Text),
        sa.Column("source_key", sa.Text),
        *choices,
        *(of_series if kind.is_series else of_others),
        _index_where_set("patient_id", "source_id"),
        postgresql_partition_by="RANGE (time)" if kind.is_series else None,
    )


tenants = sa.Table("tenants", metadata, _id(), _required("name"), _defaults_to_now(), sa.UniqueConstraint("name"))

keys = sa.Table(
    "keys",
    metadata,
    _id(),
    _owner("tenant"),
    sa.Column("patient_name", sa.Text),  # by name, so that a key can be made before its patient
    _required("digest", sa.LargeBinary),
    _required("prefix"),
    _defaults_to_now(),
    sa.Column("revoked_at", Time),
    _required("scopes", ARRAY(sa.Text)),
    sa.Column("name", sa.Text),
    sa.Column("expires_at", Time),
    sa.Column("last_used_at", Time),
    sa.Column("awaits_patient", sa.Boolean, nullable=False, server_default="false"),  # when it was last counted
    sa.UniqueConstraint("digest"),
    sa.Index("keys_awaiting_idx", "tenant_id", postgresql_where=sa.text("awaits_patient")),
    sa.Index(None, "tenant_id", "patient_name"),
    sa.Index(None, "tenant_id", "id"),
)

# An entry outlasts its key and its patient, so it has no foreign key to either.
audit_entries = sa.Table(
    "audit_entries",
    metadata,
    _id(),
    _owner("tenant"),
    _defaults_to_now(),
    _required("action"),
    sa.Column("key_id", sa.BigInteger),
    sa.Column("patient_name", sa.Text),  # cleared when the patient is erased
    sa.Column("patient_digest", sa.LargeBinary),
    _required("details", JSON),
    sa.Index(None, "tenant_id", "id"),
    sa.Index(None, "created_at"),
    _index_where_set("patient_digest"),
)

patients = sa.Table(
    "patients",
    metadata,
    _id(),
    _owner("tenant"),
    _required("name"),  # the id that the client chose
    _required("timezone"),  # until the first journey
    sa.Column("condition", sa.Text),
    sa.Column("weight_kg", sa.Double),
    sa.Column("simulated", sa.Boolean, nullable=False, server_default="false"),
    _defaults_to_now(),
    sa.Column("calibrated_until", Time),  # the newest reading that a calibration job has taken up
    sa.Column("risk_due_at", Time, server_default=sa.func.now()),  # NULL while time alone cannot change the risk
    sa.Column("risk_is_urgent", sa.Boolean, nullable=False, server_default="false"),  # after a serious low
    # The ends of the patient's readings, so that an upload need not look for them in every partition.
    sa.Column("first_reading_at", Time),
    sa.Column("newest_reading_at", Time),
    sa.Column("newest_glucose_mg_dl", REAL),  # so that a clinic's list reads no readings
    sa.Column("insulin_sensitivity_mg_dl", sa.Double),
    sa.Column("carb_ratio_g", sa.Double),
    sa.Column("basal_units_a_day", sa.Double),
    sa.Column("therapy_schedule", JSONB(none_as_null=True)),  # a list for each `ScheduleStep`; NULL without any
    sa.Column("therapy_periods", JSONB(none_as_null=True)),  # each a `TherapyPeriod`, in place of those
    sa.Column("label", sa.Text),
    sa.Column("unit", sa.Text),
    sa.Column("journeys", JSONB(none_as_null=True)),  # pairs of seconds since 1970 and a zone; NULL without any
    sa.CheckConstraint("unit IN ('mg/dL', 'mmol/L')", name="unit"),
    sa.CheckConstraint("(insulin_sensitivity_mg_dl IS NULL) = (carb_ratio_g IS NULL)", name="therapy"),
    sa.UniqueConstraint("tenant_id", "name"),
    sa.CheckConstraint("condition IN ('none', 'prediabetes', 'type2', 'type1')", name="condition"),
    sa.Index(None, "tenant_id", "risk_due_at"),
    sa.Index("patients_urgent_risk_idx", "tenant_id", "risk_due_at", postgresql_where=sa.text("risk_is_urgent")),
)

readings = sa.Table(
    "readings",
    metadata,
    _owner("patient"),
    _required("time", Time),
    _required("glucose_mg_dl", REAL),
    _required("at_limit", sa.SmallInteger),  # -1 at the sensor's low limit, 1 at its high one, else 0
    # The index holds the value, so a day of one patient is a page or two however the rows interleave.
    sa.PrimaryKeyConstraint("patient_id", "time", postgresql_include=["glucose_mg_dl"]),
    sa.CheckConstraint("glucose_mg_dl BETWEEN 20 AND 600", name="glucose"),
    postgresql_partition_by="RANGE (time)",
)

entries = {kind: _entry_table(kind) for kind in ENTRY_KINDS}


def _document_table(name: str, *columns: Any) -> sa.Table:
    """Nightscout documents as they were sent. `token_id` is no foreign key, since they outlast their token."""
    return sa.Table(
        name,
        metadata,
        _owner("patient"),
        _required("source_id"),
        _required("time", Time),
        _required("document", JSON),
        _required("modified_at", Time),
        sa.Column("token_id", sa.BigInteger),
        *columns,
        sa.PrimaryKeyConstraint("patient_id", "source_id"),
        sa.Index(None, "patient_id", "time"),
    )


nightscout_treatments = _document_table(
    "nightscout_treatments",
    sa.Column("source_key", sa.Text),
    sa.Column("meal_id", sa.BigInteger, sa.ForeignKey("meals.id", ondelete="SET NULL")),
    sa.Column("bolus_id", sa.BigInteger, sa.ForeignKey("doses.id", ondelete="SET NULL")),
    sa.Column("basal_id", sa.BigInteger, sa.ForeignKey("doses.id", ondelete="SET NULL")),
    sa.Column("extended_id", sa.BigInteger, sa.ForeignKey("doses.id", ondelete="SET NULL")),
    sa.Column("retraction_id", sa.BigInteger, sa.ForeignKey("retractions.id", ondelete="SET NULL")),
    sa.Column("activity_id", sa.BigInteger, sa.ForeignKey("activities.id", ondelete="SET NULL")),
    sa.Column("is_switch", sa.Boolean, nullable=False, server_default=sa.false()),  # it says which profile runs
    sa.Index("nightscout_treatments_switches_idx", "patient_id", "time", postgresql_where=sa.text("is_switch")),
    _index_where_set("patient_id", "source_key"),
    _index_where_set("patient_id", "token_id"),
    *(_index_where_set(pointer) for pointer in ("meal_id", "bolus_id", "basal_id")),
    *(_index_where_set(pointer) for pointer in ("extended_id", "retraction_id", "activity_id")),
)

# The patients whose treatments an earlier release stored. They are derived again newest first, and so far down to here.
nightscout_backlog = sa.Table(
    "nightscout_backlog",
    metadata,
    _owner("patient"),
    sa.Column("time", Time),
    sa.Column("source_id", sa.Text),
    sa.PrimaryKeyConstraint("patient_id"),
)

nightscout_profiles = _document_table("nightscout_profiles")

# What an uploader said of the reading at this time. Whoever deletes a reading deletes this row too.
nightscout_entries = sa.Table(
    "nightscout_entries",
    metadata,
    _owner("patient"),
    _required("time", Time),
    sa.Column("delta_mg_dl", REAL),
    sa.Column("device", sa.Text),
    sa.Column("direction", sa.Text),
    sa.Column("ids", JSON(none_as_null=True)),
    sa.Column("is_disputed", sa.Boolean, nullable=False, server_default=sa.false()),
    sa.PrimaryKeyConstraint("patient_id", "time"),
    sa.Index("nightscout_entries_disputed_idx", "patient_id", "time", postgresql_where=sa.text("is_disputed")),
    postgresql_partition_by="RANGE (time)",
)

nightscout_tokens = sa.Table(
    "nightscout_tokens",
    metadata,
    _id(),
    _owner("key"),
    _required("digest", sa.LargeBinary),
    _required("expires_at", Time),
    sa.UniqueConstraint("digest"),
    sa.Index(None, "key_id"),
)

sensors = sa.Table(
    "sensors",
    metadata,
    _id(),
    _owner("tenant"),
    _required("name"),
    sa.Column("active_version", sa.Text),
    _defaults_to_now(),
    sa.UniqueConstraint("tenant_id", "name"),
)

experiments = sa.Table(
    "experiments",
    metadata,
    _id(),
    _owner("sensor"),
    _required("minutes", ARRAY(sa.Double)),
    _required("voltages", ARRAY(sa.Double)),
    _required("concentration", sa.Double),
    _required("digest", sa.LargeBinary),
    _defaults_to_now(),
    sa.UniqueConstraint("sensor_id", "digest"),
)

model_versions = sa.Table(
    "model_versions",
    metadata,
    _id(),
    _owner("tenant"),
    _owner("sensor", nullable=True),
    *_artifact_columns(),
    sa.UniqueConstraint("tenant_id", "version"),
)

# A method with no row here uses its newest shipped version.
active_models = sa.Table(
    "active_models",
    metadata,
    _owner("tenant"),
    _required("kind"),
    _required("method"),
    _required("version"),
    sa.PrimaryKeyConstraint("tenant_id", "kind", "method"),
)

# A row with no patient is a use by the tenant, and holds for all of its patients.
used_methods = sa.Table(
    "used_methods",
    metadata,
    _id(),
    _owner("tenant"),
    _owner("patient", nullable=True),
    _required("kind"),
    _required("method"),
    sa.Column("is_new", sa.Boolean, nullable=False, server_default="true"),  # until a worker has seen to the patients
    _defaults_to_now("used_at"),
    sa.UniqueConstraint("patient_id", "tenant_id", "kind", "method", postgresql_nulls_not_distinct=True),
    sa.Index("used_methods_new_idx", "id", postgresql_where=sa.text("is_new")),
)

outdated_patients = sa.Table(
    "outdated_patients",
    metadata,
    _owner("tenant"),
    _owner("patient"),
    _required("part"),
    sa.PrimaryKeyConstraint("patient_id", "part"),
    sa.CheckConstraint("part IN ('risk', 'calibration', 'alerts')", name="part"),
    sa.Index(None, "tenant_id", "patient_id"),
)

calibrations = sa.Table(
    "calibrations",
    metadata,
    _id(),
    _owner("patient"),
    _required("base_version"),
    _required("data_until", Time),
    *_artifact_columns(),
    sa.Column("pruning_stage", sa.SmallInteger, nullable=False, server_default="0"),  # the age limits it has outlived
    sa.UniqueConstraint("patient_id", "kind", "base_version", "data_until"),
    sa.Index(
        "calibrations_pruning_idx", "pruning_stage", "created_at", postgresql_where=sa.text("kind <> 'meal_detection'")
    ),
)

# Why the last job that tried a version did not fit it to the patient.
calibration_refusals = sa.Table(
    "calibration_refusals",
    metadata,
    _owner("patient"),
    _required("base_version"),
    _required("reason"),
    sa.PrimaryKeyConstraint("patient_id", "base_version"),
)

jobs = sa.Table(
    "jobs",
    metadata,
    _id(),
    _owner("tenant"),
    _owner("patient", nullable=True),
    _owner("sensor", nullable=True),
    _required("kind"),
    sa.Column("model", sa.Text),  # the kind of model that a `train` job trains
    sa.Column("method", sa.Text),
    _required("settings", JSON),
    _required("automatic", sa.Boolean),
    sa.Column("status", sa.Text, nullable=False, server_default="queued"),
    sa.Column("progress", sa.Double, nullable=False, server_default="0"),
    sa.Column("attempts", sa.Integer, nullable=False, server_default="0"),
    sa.Column("excused_attempts", sa.Integer, nullable=False, server_default="0"),
    sa.Column("result", JSON(none_as_null=True)),
    sa.Column("code", sa.Text),
    sa.Column("reason", sa.Text),
    _defaults_to_now(),
    sa.Column("started_at", Time),
    sa.Column("finished_at", Time),
    sa.CheckConstraint("status IN ('queued', 'running', 'succeeded', 'failed')", name="status"),
    sa.Index("jobs_one_queued_idx", "patient_id", unique=True, postgresql_where=sa.text("status = 'queued'")),
    sa.Index(None, "tenant_id", "id"),
    sa.Index(None, "patient_id"),
    sa.Index(None, "status", "finished_at"),
    sa.Index("jobs_requested_idx", "tenant_id", postgresql_where=sa.text("status = 'queued' AND NOT automatic")),
)

# When each tenant last had a job of each kind taken from the queue.
job_turns = sa.Table(
    "job_turns",
    metadata,
    _owner("tenant"),
    _required("kind"),
    _required("taken_at", Time),
    sa.PrimaryKeyConstraint("tenant_id", "kind"),
)

served_forecasts = sa.Table(
    "served_forecasts",
    metadata,
    _owner("patient"),
    _required("method"),
    _required("last_reading", Time),
    _required("level", sa.Double),
    _required("horizon_min", sa.SmallInteger),
    _required("at", Time),
    _required("version"),
    _required("last_mg_dl", REAL),
    _required("points", sa.LargeBinary),  # little-endian float32: glucose, lower and upper for each step
    sa.PrimaryKeyConstraint("patient_id", "method", "last_reading", "level", "horizon_min"),
    sa.Index(None, "at", postgresql_using="brin"),
    postgresql_partition_by="RANGE (last_reading)",
)

hypo_risks = sa.Table(
    "hypo_risks",
    metadata,
    _owner("patient"),
    _required("computed_at", Time),
    sa.Column("probability", sa.Double),
    _required("answer", JSON),
    sa.Column("at_risk", sa.Boolean),  # as in the answer, which a clinic's list need then not parse
    # The figures of the week up to `computed_at`. They are NULL without a reading in it.
    *(sa.Column(name, sa.Double) for name in ("mean_mg_dl", "wear", "previous_in_range")),
    *(sa.Column(name, sa.Double) for name in ("very_low", "low", "in_range", "high", "very_high")),
    sa.Column("sentences_mmol_l", JSON),  # those of the answer that name glucose, by their wording there
    sa.PrimaryKeyConstraint("patient_id"),
)


def _rule_columns() -> list[sa.Column[Any]]:
    """One for each field of `Rules`."""
    limits = [f"{rule}_mg_dl" for rule in ("low", "urgent_low", "high", "urgent_high")]
    repeats = [f"{rule}_repeat_min" for rule in ("low_soon", "low", "urgent_low", "high", "urgent_high", "stale")]
    return [
        *(sa.Column(name, sa.Double) for name in ("low_soon_chance", *limits)),
        *(sa.Column(name, sa.Integer) for name in ("stale_min", "high_for_min", *repeats)),
    ]


# A patient's own alert rules, and from `episodes` on what the checks of those or of the tenant's default remember.
alerts = sa.Table(
    "alerts",
    metadata,
    _owner("patient"),
    sa.Column("has_own_rules", sa.Boolean, nullable=False, server_default="true"),
    *_rule_columns(),
    sa.Column("episodes", JSON),
    sa.Column("checked_until", Time),  # the newest reading that the rules have seen
    sa.Column("stale_at", Time),  # when to tell of silence, unless a reading comes first
    sa.Column("is_silent", sa.Boolean, nullable=False, server_default="false"),  # since it was told
    sa.Column("silence_since", Time),  # the reading from which it is counted
    sa.Column("silence_told_at", Time),
    sa.Column("silence_retry_at", Time),  # if telling of it has failed
    sa.Column("snoozed_until", Time),
    sa.Column("snoozed_rules", ARRAY(sa.Text)),
    sa.PrimaryKeyConstraint("patient_id"),
    _index_where_set("stale_at"),
)

default_alerts = sa.Table(
    "default_alerts",
    metadata,
    _owner("tenant"),
    *_rule_columns(),
    _required("is_new", sa.Boolean),  # until a worker has seen to the patients
    sa.PrimaryKeyConstraint("tenant_id"),
)

# The queue of looks at a patient's present. Each upload adds one, which is too many for procrastinate's.
checks = sa.Table(
    "checks",
    metadata,
    _id(),
    _owner("patient"),
    _required("kind"),
    sa.Column("reading_at", Time),  # the newest reading of the upload, if it had any
    sa.Column("queued_at", Time, nullable=False, server_default=sa.func.clock_timestamp()),
    sa.Column("retry_at", Time),  # of one that was postponed
    sa.Index(None, "patient_id"),
)

# When a worker on each host last ended a round of checks.
heartbeats = sa.Table("heartbeats", metadata, sa.Column("host", sa.Text, primary_key=True), _required("beat_at", Time))

# A histogram of how long glucose events took, since workers count and the API is asked.
alert_delays = sa.Table(
    "alert_delays",
    metadata,
    sa.Column("up_to_s", sa.Double, primary_key=True),
    _required("events", sa.BigInteger),
    _required("total_s", sa.Double),
)

events = sa.Table(
    "events",
    metadata,
    _id(),
    _owner("tenant"),
    _owner("patient", nullable=True),
    _required("type"),
    _defaults_to_now(),
    _required("data", JSON),
    sa.Index(None, "tenant_id", "id"),
    sa.Index(None, "patient_id", "id"),
    sa.Index(None, "created_at"),
)

webhooks = sa.Table(
    "webhooks",
    metadata,
    _id(),
    _owner("tenant"),
    _required("url"),
    _required("event_types", ARRAY(sa.Text)),
    _required("unit"),
    sa.Column("secret", sa.Text),  # plain or encrypted, and null if it was lost with its key
    _defaults_to_now(),
    sa.Column("disabled_at", Time),
    sa.Column("wakes_at", Time),  # when the task that was last scheduled for its retries runs
    sa.Column("expires_at", Time),  # that of the key that made it
    sa.Column("previous_secrets", JSONB, nullable=False, server_default="[]"),  # which sign too, each until it expires
    sa.Index(None, "tenant_id"),
)

# One has ended when it has no `next_attempt_at`, and well if it then has no `error`.
deliveries = sa.Table(
    "deliveries",
    metadata,
    _owner("webhook"),
    _owner("event"),
    sa.Column("attempts", sa.Integer, nullable=False, server_default="0"),
    sa.Column("next_attempt_at", Time),
    sa.Column("last_attempt_at", Time),
    sa.Column("response_status", sa.Integer),
    sa.Column("error", sa.Text),
    sa.PrimaryKeyConstraint("webhook_id", "event_id"),
    sa.Index(None, "event_id"),
    _index_where_set("webhook_id", "next_attempt_at"),
)

# Running totals for the metrics, since workers count and the API is asked.
delivery_failures = sa.Table(
    "delivery_failures",
    metadata,
    sa.Column("error", sa.Text, primary_key=True),
    sa.Column("is_final", sa.Boolean, primary_key=True),
    _required("total", sa.BigInteger),
)
