"""The folds, and the train and evaluate commands on a small simulated dataset."""

import pandas as pd
import pytest
from typer.testing import CliRunner

from app.cli.main import cli
from app.evaluation import forecast
from app.evaluation.folds import folds
from app.evaluation.people import Person, load_people
from app.evaluation.replay import calibrated
from app.models.base import Weights
from app.store.artifacts import Artifact
from tests.support import days, trace


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    folder, names = tmp_path_factory.mktemp("data"), {"made_up": range(8), "cgmacros": range(8, 10)}
    people = [(f"p{seed}", cohort, "type1") for cohort, seeds in names.items() for seed in seeds]
    pd.DataFrame(people, columns=["person", "cohort", "condition"]).to_csv(folder / "people.csv")
    for cohort, seeds in names.items():
        (folder / cohort).mkdir()
        records = {f"p{seed}": days(16, seed=seed, interval_min=15) for seed in seeds}
        for file, column, pairs in (
            ("readings", "glucose_mg_dl", lambda each: (each.time_s, each.glucose_mg_dl)),
            ("meals", "carbs_g", lambda each: each.meals[:, :2].T),
        ):
            tables = [
                pd.DataFrame({"person": name, "time": pd.to_datetime(pairs(each)[0], unit="s"), column: pairs(each)[1]})
                for name, each in records.items()
            ]
            pd.concat(tables).to_csv(folder / cohort / f"{file}.csv.gz")
    return folder


def test_no_one_is_scored_by_a_model_that_met_them_and_cgmacros_is_never_trained_on(dataset):
    people, scored = load_people(dataset), []
    for histories, held_out in folds(people, 0):
        scored += [person.name for person in held_out]
        trained = {person.name for person in people if any(person.history is each for each in histories)}
        assert trained == {person.name for person in people if person.cohort == "made_up"} - {
            each.name for each in held_out
        }
    assert sorted(scored) == sorted(person.name for person in people)


def test_a_replay_calibrates_on_the_past_alone():
    class Spy:
        calibration_span_s = 1e9

        def calibrate(self, history):
            return Weights(settings={"until_s": history.time_s[-1]})

    history = days(20)
    runs = list(calibrated(Spy(), history, history.time_s))
    assert runs[0][1] is None
    assert sum(rows.stop - rows.start for rows, _ in runs) == len(history)
    assert all(personal.settings["until_s"] <= history.time_s[rows.start] for rows, personal in runs[1:])


def test_the_last_values_error_on_a_ramp(context):
    ramp = Person("a", "made_up", trace(range(100, 300, 2)))
    scores = forecast.scores([forecast.trial(context.registry.shipped("forecast", "last_value").model, ramp)])
    assert scores["rmse_15"] == scores["last_value_rmse_15"] == 6


@pytest.mark.parametrize(
    ("kind", "method", "row"),
    [
        ("forecast", "ar2", "15-minute"),
        ("meal_response", "hierarchical", "made_up"),
        ("hypo_risk", "event_rate", "Time below 70"),
        ("meal_detection", "grid", "15-minute"),
    ],
)
def test_train_and_evaluate(dataset, tmp_path, kind, method, row):
    common = [kind, "--data", str(dataset), "--method", method]
    trained = CliRunner().invoke(cli, ["train", *common, "--out", str(tmp_path)], catch_exceptions=False)
    (folder,) = (tmp_path / kind).iterdir()
    manifest = Artifact.read(folder).manifest
    assert str(folder) in trained.stdout
    assert ([data["cohort"] for data in manifest["training_data"]], manifest["scores"]["scored_on"]) == (
        ["made_up"],
        "cgmacros",
    )
    report = CliRunner().invoke(
        cli, ["evaluate", *common, *["--shipped"] * (kind == "meal_response")], catch_exceptions=False
    )
    assert f"| {row} " in report.stdout


def test_the_shipped_forecaster_holds_on_real_people_that_it_never_met(context, shared):
    model = context.registry.shipped("forecast", "quantile_net").model
    people = [person for person in load_people(shared / "data") if person.cohort == "cgmacros"][:10]
    scores = forecast.scores([forecast.trial(model, person) for person in people])
    assert scores["rmse_15"] < 0.84 * scores["last_value_rmse_15"]
    assert 0.93 < scores["coverage_95_15"] < 0.97
