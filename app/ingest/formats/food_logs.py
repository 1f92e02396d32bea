"""Cronometer's servings and MyFitnessPal's nutrition summary. Each row is one entry of the meal log."""

from collections import Counter

from app.ingest.formats import plain
from app.ingest.opening.tables import Table, cell
from app.ingest.settling.draft import Draft


def read(table: Table, draft: Draft) -> str | None:
    if header := table.header("^day$", "^food name$"):
        name, label = "cronometer", header.find("^food name$")
    elif header := table.header("^date$", "^meal$", r"^carbohydrates \(g\)", "^calories$"):
        name, label = "myfitnesspal", header.find("^meal$")
    else:
        return None
    day, time, nutrients = header.find("^day$|^date$"), header.find("^time$"), plain.nutrient_columns(header)
    servings: Counter[tuple[str, ...]] = Counter()
    for number, row in table.records(header):
        when, food = (cell(row, day), cell(row, time)), cell(row, label).strip()
        servings[serving := (*when, food)] += 1
        if servings[serving] > 1:  # a second helping, which the same name would make a duplicate
            food = f"{food} ({servings[serving]})"
        draft.meal(number, when, {key: cell(row, column) for key, column in nutrients.items()}, food)
    return name
