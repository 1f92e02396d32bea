"""Read a folder of research records: people.csv, and a folder of compressed tables for each cohort."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from app.errors import BadInput
from app.glucose.history import NUTRIENTS, Array, History
from app.glucose.sampling import SLOW_SENSOR_S

TYPE_1, OTHERS, SLOW = GROUPS = ("type 1", "others", "15-minute")


class Terms(NamedTuple):
    licence: str
    credit: str


_TERMS = {
    "azt1d": Terms("CC BY 4.0", "Khamesian et al. 2025, doi 10.17632/gk9m674wcx.1"),
    "big_ideas": Terms("ODC-By 1.0", "Cho, Kim, Bent and Dunn 2023, doi 10.13026/zthx-5212"),
    "brist1d": Terms("CC BY 4.0", "James et al. 2025, doi 10.5523/bris.33z5jc8fa6tob21ptrugzqog08"),
    "cgmacros": Terms("CC BY-NC-SA 4.0", "Gutierrez-Osuna et al. 2025, doi 10.13026/3z8q-x658"),
    "ddatshr": Terms("CC BY 4.0", "ictinnovaties-zorg/dataset-diabetes-adolescents-time-series-with-heart-rate, 2021"),
    "hall": Terms("CC BY 4.0", "Hall et al. 2018, doi 10.1371/journal.pbio.2005143"),
    "physiocgm": Terms("CC0", "Quamer et al. 2025, doi 10.6084/m9.figshare.28136294.v1"),
    "t1d_uom": Terms("CC BY 4.0", "Alsuhaymi et al. 2025, doi 10.1038/s41597-025-05695-1"),
}
_UNKNOWN_TERMS = Terms("not stated", "not stated")


@dataclass(frozen=True, slots=True)
class Person:
    name: str
    cohort: str
    history: History

    @property
    def group(self) -> str:
        if len(self.history) > 1 and np.median(np.diff(self.history.time_s)) > SLOW_SENSOR_S:
            return SLOW
        return TYPE_1 if self.history.condition == "type1" else OTHERS

    @property
    def trainable(self) -> bool:
        """Records under a non-commercial licence are scored, and never trained on."""
        return "-NC" not in _TERMS.get(self.cohort, _UNKNOWN_TERMS).licence


def describe(people: Sequence[Person]) -> list[dict[str, Any]]:
    """The cohorts of some people with their licences and credit, for a manifest."""
    cohorts = [person.cohort for person in people]
    return [
        {"cohort": name, "people": cohorts.count(name)} | _TERMS.get(name, _UNKNOWN_TERMS)._asdict()
        for name in sorted(set(cohorts))
    ]


def load_people(folder: Path) -> list[Person]:
    """Wall-clock times are taken as UTC, which keeps each person's time of day."""
    people = []
    for cohort, members in _read(folder / "people.csv", ("person", "cohort", "condition")).groupby("cohort"):
        readings = _by_person(folder / str(cohort) / "readings.csv.gz", ("glucose_mg_dl",), needed=True)
        meals = _by_person(folder / str(cohort) / "meals.csv.gz", NUTRIENTS)
        boluses = _by_person(folder / str(cohort) / "boluses.csv.gz", ("units",))
        for member in members.to_dict("records"):
            name = member["person"]
            if name not in readings:
                continue
            time_s, glucose_mg_dl = readings[name].T.copy()
            weight_kg = member.get("weight_kg", np.nan)
            history = History(
                time_s,
                glucose_mg_dl,
                meals.get(name, np.empty((0, 1 + len(NUTRIENTS)))),
                boluses.get(name, np.empty((0, 2))),
                condition=None if pd.isna(member["condition"]) else member["condition"],
                weight_kg=None if pd.isna(weight_kg) else float(weight_kg),
            )
            people.append(Person(name, str(cohort), history))
    return people


def _read(path: Path, columns: Sequence[str]) -> pd.DataFrame:
    try:
        table = pd.read_csv(path, dtype={"person": str, "cohort": str})
    except (OSError, ValueError) as error:
        raise BadInput("bad_dataset", f"Cannot read {path}: {error}. docs/models.md gives the layout.") from error
    if missing := [column for column in columns if column not in table]:
        raise BadInput("bad_dataset", f"{path} has no column {', '.join(missing)}.")
    return table


def _by_person(path: Path, columns: Sequence[str], *, needed: bool = False) -> dict[str, Array]:
    """Each person's rows of time and `columns`. Only the first of the columns has to be there."""
    if not needed and not path.exists():
        return {}
    table = _read(path, ("person", "time", columns[0])).dropna(subset=["time", columns[0]])
    try:
        times = pd.to_datetime(table["time"], format="ISO8601")
        table["time"] = (times - pd.Timestamp(0)).dt.total_seconds()
        return {
            str(name): np.ascontiguousarray(rows.reindex(columns=["time", *columns]).to_numpy(np.float64))
            for name, rows in table.sort_values("time", kind="stable").groupby("person")
        }
    except (TypeError, ValueError) as error:
        raise BadInput("bad_dataset", f"{path} holds a time or a number that cannot be read: {error}") from error
