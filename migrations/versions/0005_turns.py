"""Give tenants turns in the queues of jobs and risks, and let background work follow what has changed."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

# Every method but the defaults that was fitted to all patients until now.
_METHODS_KEPT = """VALUES ('forecast', 'last_value'), ('forecast', 'ar2'), ('forecast', 'physiological'),
    ('meal_response', 'physiological'), ('meal_detection', 'lstm'), ('meal_detection', 'sarima')"""


def upgrade() -> None:
    _give_turns_at_jobs()
    _give_turns_at_risks()
    _add_used_methods()
    _add_outdated_patients()
    _add_pruning_stage()


def _give_turns_at_jobs() -> None:
    op.create_table(
        "job_turns",
        _owner("tenant"),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("taken_at", sa.DateTime(timezone=True), nullable=False),
        sa.PrimaryKeyConstraint("tenant_id", "kind"),
    )
    # An entry's lock has always begun with its tenant's id, so those that are queued need no change.
    op.execute(
        """CREATE INDEX procrastinate_jobs_tenant_idx
        ON procrastinate_jobs (queue_name, (split_part(lock, '-', 1)::bigint), priority DESC, id)
        WHERE status = 'todo'"""
    )
    op.add_column("jobs", sa.Column("excused_attempts", sa.Integer(), nullable=False, server_default="0"))
    is_requested = sa.text("status = 'queued' AND NOT automatic")
    op.create_index("jobs_requested_idx", "jobs", ["tenant_id"], postgresql_where=is_requested)


def _give_turns_at_risks() -> None:
    op.alter_column("patients", "risk_due_at", nullable=True)
    op.drop_index("patients_risk_due_at_idx")
    columns = ["tenant_id", "risk_due_at"]
    op.create_index("patients_tenant_id_risk_due_at_idx", "patients", columns)
    op.create_index("patients_urgent_risk_idx", "patients", columns, postgresql_where=sa.text("risk_is_urgent"))


def _add_used_methods() -> None:
    op.create_table(
        "used_methods",
        _owner("tenant"),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("method", sa.Text(), nullable=False),
        sa.Column("is_new", sa.Boolean(), nullable=False, server_default="true"),
        sa.PrimaryKeyConstraint("tenant_id", "kind", "method"),
    )
    op.execute(
        f"""INSERT INTO used_methods (tenant_id, kind, method, is_new)
        SELECT id, kind, method, false FROM tenants, ({_METHODS_KEPT}) kept(kind, method)"""
    )


def _add_outdated_patients() -> None:
    op.create_table(
        "outdated_patients",
        _owner("tenant"),
        _owner("patient"),
        sa.Column("part", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("patient_id", "part"),
        sa.CheckConstraint("part IN ('risk', 'calibration')", name=op.f("outdated_patients_part_check")),
    )
    op.create_index("outdated_patients_tenant_id_patient_id_idx", "outdated_patients", ["tenant_id", "patient_id"])


def _add_pruning_stage() -> None:
    op.add_column("calibrations", sa.Column("pruning_stage", sa.SmallInteger(), nullable=False, server_default="0"))
    may_be_pruned = sa.text("kind <> 'meal_detection'")
    op.create_index(
        "calibrations_pruning_idx", "calibrations", ["pruning_stage", "created_at"], postgresql_where=may_be_pruned
    )


def _owner(name: str) -> sa.Column[int]:
    return sa.Column(f"{name}_id", sa.BigInteger(), sa.ForeignKey(f"{name}s.id", ondelete="CASCADE"), nullable=False)
