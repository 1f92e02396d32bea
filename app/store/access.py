"""Who may see what. Every path from a request to a patient goes through `Access`, and no other module decides.

Queries take an `Access`, but for the forecast's. Requests with different keys share that one, so `ForecastRunner`
asks `sees` of each name first.
"""

from typing import NamedTuple, Self

import sqlalchemy as sa

from app.errors import NotFound, Unauthorized
from app.store.tables import patients


class Access(NamedTuple):
    """All of one tenant's data, or with a `patient_name` that patient's alone.

    A request has the access of its key. A job, which acts for a tenant with no key, uses `to_tenant`.
    """

    tenant_id: int
    patient_name: str | None

    @classmethod
    def to_tenant(cls, tenant_id: int) -> Self:
        return cls(tenant_id, patient_name=None)

    @property
    def is_one_patient(self) -> bool:
        return self.patient_name is not None

    def sees(self, patient_name: str) -> bool:
        """Whether a patient of this tenant may be seen, told without a query."""
        return self.patient_name is None or self.patient_name == patient_name

    def sees_rows(self, table: sa.Table) -> sa.ColumnElement[bool]:
        """The same rule in SQL, for `patients` or for a table of tenants' rows that is joined to it."""
        of_tenant = table.c.tenant_id == self.tenant_id
        if self.patient_name is None:
            return of_tenant
        return of_tenant & (patients.c.name == self.patient_name)

    def require_tenant(self) -> int:
        """The tenant's id, for what belongs to the tenant as a whole: sensors, versions and training."""
        if self.is_one_patient:
            raise NotFound("not_found", "A patient's key does not reach this. Use the tenant's key.")
        return self.tenant_id

    def require_patient(self) -> str:
        """The patient's name, for a protocol in which the key alone says who is meant."""
        if self.patient_name is None:
            detail = "Use a patient's key: `glycast keys create --tenant NAME --patient ID`."
            raise Unauthorized("patient_key_needed", detail)
        return self.patient_name
