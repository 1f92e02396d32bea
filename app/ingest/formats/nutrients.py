"""The columns with a meal's nutrients, as plain tables, Glooko and the food logs name them."""

from typing import Any

from app.ingest.opening.tables import Column, Header, Row, cell

NutrientColumns = dict[str, Column]  # by the keys that `Draft.meal` takes

# The reason for rejecting a meal whose carbs a pump gives in its user's own portions.
IN_EXCHANGES = "carbs are in exchanges, whose size the file does not give"

_CARBS = r"carb|kohlenh|glucides|koolhydr|hidratos|^cho\b|^kh\b"
_NOT_GRAMS_EATEN = r"^net |ratio|on ?board|serving|exchange|time|\b(be|ke)\b"  # BE and KE are German exchanges


def find_columns(header: Header) -> NutrientColumns:
    """Net carbs are used only where the total is not given."""
    carbs = header.find(_CARBS, unless=_NOT_GRAMS_EATEN)
    if carbs is None:
        carbs = header.find("^net carb")
    return {
        "carbs_g": carbs,
        "protein_g": header.find(r"prote|^eiwei"),
        "fat_g": header.find(r"^(total )?(fat|fett|lipides|grasas?|vet)\b"),
        "fiber_g": header.find(r"fib(er|re|ra)|ballast"),
        "calories": header.find(r"[ck]alori|kcal", unless=r"burn|\bkj\b"),
    }


def cells(row: Row, columns: NutrientColumns) -> dict[str, Any]:
    return {nutrient: cell(row, column) for nutrient, column in columns.items()}
