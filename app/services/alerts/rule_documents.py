"""Alert rules as clients send and get them."""

import operator
from datetime import datetime
from itertools import pairwise

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from app.errors import BadInput
from app.glucose.units import Unit, in_unit, mg_dl_per
from app.models.alerts.rules import RECOMMENDED_CHANCE, Alarm, Rules

# In the order in which the limits must rise. No number fits a range in both units, so a limit in the wrong unit is
# refused and not left to stay silent for ever.
_RANGES_MG_DL: dict[Alarm, tuple[float, float]] = {
    "urgent_low": (40.0, 150.0),
    "low": (45.0, 150.0),
    "high": (100.0, 400.0),
    "urgent_high": (100.0, 400.0),
}


class _RuleModel(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)


class _RepeatingRule(_RuleModel):
    repeat_min: int | None = Field(
        None,
        ge=5,
        le=1440,
        strict=True,
        exclude_if=operator.not_,
        description="Send the event again this often while the rule is met, or a more urgent one of its side.",
    )


class ChanceRule(_RepeatingRule):
    chance: float = Field(
        RECOMMENDED_CHANCE, gt=0, le=1, strict=True, description="Of a reading under 70 mg/dL within 30 minutes."
    )


class GlucoseRule(_RepeatingRule):
    glucose: float = Field(strict=True)


class HighRule(GlucoseRule):
    for_min: int | None = Field(
        None, ge=0, le=720, strict=True, exclude_if=operator.not_, description="Wait until the high has lasted so long."
    )


class SilenceRule(_RepeatingRule):
    minutes: int = Field(ge=1, le=1440, description="Without a reading. Allow for at least two missed ones.")


class AlertRules(_RuleModel):
    """A rule that is left out or null is off."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"low_soon": {"chance": 0.3}, "low": {"glucose": 70}}]})

    low_soon: ChanceRule | None = None
    low: GlucoseRule | None = None
    urgent_low: GlucoseRule | None = Field(None, exclude_if=operator.not_)
    high: HighRule | None = None
    urgent_high: GlucoseRule | None = Field(None, exclude_if=operator.not_)
    stale: SilenceRule | None = None
    unit: Unit | None = Field(None, description="Of `glucose`. The default is that of the query, or mg/dL.")
    inherited: bool = Field(
        False,
        exclude_if=operator.not_,
        json_schema_extra={"readOnly": True},
        description="Given if these are the tenant's default rules, and not the patient's own.",
    )
    snoozed_until: datetime | None = Field(
        None, exclude_if=operator.not_, json_schema_extra={"readOnly": True}, description="Given during a snooze."
    )


def read(asked: AlertRules, unit: Unit) -> Rules:
    limits_mg_dl = {name: _limit_mg_dl(name, rule, unit) for name in _RANGES_MG_DL if (rule := getattr(asked, name))}
    for lower, higher in pairwise(limits_mg_dl):
        if limits_mg_dl[lower] >= limits_mg_dl[higher]:
            raise BadInput("invalid_request", f"`{lower}.glucose` must be under `{higher}.glucose`.")
    return Rules(
        low_soon_chance=asked.low_soon.chance if asked.low_soon else None,
        low_mg_dl=limits_mg_dl.get("low"),
        urgent_low_mg_dl=limits_mg_dl.get("urgent_low"),
        high_mg_dl=limits_mg_dl.get("high"),
        urgent_high_mg_dl=limits_mg_dl.get("urgent_high"),
        high_for_min=asked.high.for_min if asked.high else None,
        stale_min=asked.stale.minutes if asked.stale else None,
        **{f"{name}_repeat_min": rule.repeat_min for name, rule in asked if isinstance(rule, _RepeatingRule)},
    )


def shown(rules: Rules, unit: Unit) -> AlertRules:
    def glucose_rule(limit_mg_dl: float | None, repeat_min: int | None) -> GlucoseRule | None:
        return GlucoseRule(glucose=in_unit(limit_mg_dl, unit), repeat_min=repeat_min) if limit_mg_dl else None

    chance, minutes = rules.low_soon_chance, rules.stale_min
    high = glucose_rule(rules.high_mg_dl, rules.high_repeat_min)
    return AlertRules(
        low_soon=ChanceRule(chance=chance, repeat_min=rules.low_soon_repeat_min) if chance else None,
        low=glucose_rule(rules.low_mg_dl, rules.low_repeat_min),
        urgent_low=glucose_rule(rules.urgent_low_mg_dl, rules.urgent_low_repeat_min),
        high=HighRule(**dict(high), for_min=rules.high_for_min) if high else None,
        urgent_high=glucose_rule(rules.urgent_high_mg_dl, rules.urgent_high_repeat_min),
        stale=SilenceRule(minutes=minutes, repeat_min=rules.stale_repeat_min) if minutes else None,
        unit=unit,
    )


def _limit_mg_dl(name: Alarm, rule: GlucoseRule, unit: Unit) -> float:
    lowest, highest = (in_unit(end_mg_dl, unit) for end_mg_dl in _RANGES_MG_DL[name])
    if not lowest <= rule.glucose <= highest:
        raise BadInput(
            "invalid_request", f"`{name}.glucose` must be from {lowest:g} to {highest:g} {unit}. Check `unit`."
        )
    return float(np.float32(rule.glucose * mg_dl_per(unit)))  # as a reading of the same value is stored
