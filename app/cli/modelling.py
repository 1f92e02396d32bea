"""Train and score models on a folder of research records."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from app.errors import BadInput

Kind = Annotated[str, typer.Argument(help="forecast, meal_response, hypo_risk or meal_detection")]
Methods = Annotated[list[str] | None, typer.Option("--method", help="Only this method; may be repeated.")]
Changes = Annotated[list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A training setting.")]
_DATA_HELP = "A folder with people.csv and a folder for each cohort."


@contextmanager
def _progress(title: str) -> Iterator[Callable[[float], None]]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True)) as bar:
        task = bar.add_task(title, total=1)
        yield lambda share: bar.update(task, completed=share)


def _settings(changes: list[str] | None, choices: dict[str, tuple[float, float]]) -> dict[str, float]:
    from app.models.base import check_settings

    try:
        settings = {name: float(value) for name, value in (change.split("=") for change in changes or ())}
    except ValueError:
        raise BadInput("invalid_request", "--set takes NAME=NUMBER.") from None
    check_settings(settings, choices)
    return settings


def train(
    kind: Kind,
    data: Annotated[Path, typer.Option(help=_DATA_HELP)],
    out: Annotated[Path, typer.Option(help="The store to add the new versions to.")] = Path("models_store"),
    method: Methods = None,
    seed: Annotated[int, typer.Option(min=0, max=2**31)] = 0,
    changes: Changes = None,
) -> None:
    """Train a kind's methods on everyone whose licence allows it, and write a version of each."""
    from app.evaluation import catalog as evaluations
    from app.evaluation.people import describe, load_people
    from app.models import catalog, neural
    from app.models.base import Training
    from app.store.artifacts import Artifact

    methods = catalog.method_classes(kind, method)
    settings = _settings(changes, {name: span for each in methods for name, span in each.choices.items()})
    neural.require_tensorflow()
    people = load_people(data)
    for each in methods:
        used = [person for person in people if person.trainable and each.learns_from(person.history)]
        with _progress(f"Training {each.method}") as progress:
            training = Training(seed, settings, progress=progress)
            model = each.train([person.history for person in used], training)
        with _progress(f"Scoring {each.method}") as progress:
            scores = evaluations.manifest_scores(model, people, Training(seed, settings, progress=progress))
        artifact = Artifact.of(kind, each.method, model.weights, training_data=describe(used), seed=seed, scores=scores)
        typer.echo(f"{artifact.write(out)}: {scores}")


def evaluate(
    kind: Annotated[str, typer.Argument(help="A kind that can be trained, or sensor.")],
    data: Annotated[Path | None, typer.Option(help=f"{_DATA_HELP} Not for sensor, which is simulated.")] = None,
    method: Methods = None,
    shipped: Annotated[bool, typer.Option("--shipped", help="Score the installed versions on unseen cohorts.")] = False,
    seed: Annotated[int, typer.Option(min=0, max=2**31)] = 0,
    changes: Changes = None,
) -> None:
    """Print a kind's scores over five folds by person, as Markdown tables."""
    from app.evaluation import catalog as evaluations
    from app.evaluation.people import load_people
    from app.models import catalog
    from app.models.base import Training
    from app.settings import Settings
    from app.store.registry import Registry

    if kind == "sensor":
        from app.evaluation import sensor

        with _progress("Simulating sensors") as progress:
            simulated = sensor.tables(seed, progress)
        return typer.echo("\n\n".join(map(str, simulated)))
    methods = catalog.method_classes(kind, method)
    if data is None:
        raise BadInput("invalid_request", f"--data is needed to evaluate {kind}.")
    settings = _settings(changes, {name: span for each in methods for name, span in each.choices.items()})
    people = load_people(data)
    with _progress(f"Evaluating {kind}") as progress:
        if shipped:
            registry = Registry(Settings().model_stores)
            installed = [registry.shipped(kind, each.method) for each in methods]
            seen = {data["cohort"] for each in installed for data in each.manifest["training_data"]}
            unseen = [person for person in people if person.cohort not in seen]
            tables = evaluations.report_on([each.model for each in installed], unseen, progress)
        else:
            tables = evaluations.cross_validate(methods, people, Training(seed, settings, progress=progress))
    return typer.echo("\n\n".join(map(str, tables)))
