"""The codes that the OpenAPI document lists. docs/errors.md says what each means.

A field is one of its listed codes or any other text, so a client that is generated today accepts later codes too.
"""

from typing import Any, get_args

from app.store.events.failures import DeliveryError
from app.store.reports.overview import FLAGS

_PROBLEMS = """
    activity_not_found ambiguous_columns ambiguous_dates ambiguous_time_unit answer_too_large artifact_damaged
    artifact_too_new body_too_large busy conflicting_experiment database_read_only database_unavailable
    dose_not_found duplicate_activity duplicate_dose duplicate_meal duplicate_rate duplicate_retraction
    experiment_not_found file_too_large horizon_too_long insufficient_data insufficient_scope internal_error
    invalid_json invalid_request job_not_found journey_not_found key_not_found key_too_wide line_too_long
    malformed_file meal_not_found method_not_allowed model_missing nested_too_deeply no_convergence not_found
    not_stored patient_key_needed patient_not_found period_too_long rate_limited rate_not_found record_too_large
    retraction_not_found schema_mismatch secret_key_missing secret_key_wrong secret_lost sensor_not_found
    several_people stale_data standby_unavailable therapy_not_found time_not_increasing too_few_points
    too_many_experiments too_many_jobs too_many_journeys too_many_keys too_many_patients too_many_points
    too_many_records too_many_secrets too_many_webhooks trace_too_short unauthorized unequal_lengths unit_mismatch
    unknown_filter unknown_format unknown_kind unknown_method unreadable_rows url_not_allowed version_not_found
    webhook_disabled webhook_expired webhook_not_found wrong_date_order
"""
_JOB_FAILURES = """
    flat_experiments insufficient_data internal_error job_interrupted no_convergence not_monotone one_class
    readings_deleted train_extra_missing training_failed
"""
_WARNINGS = """
    alerts_delayed already_low ambiguous_local_time at_sensor_limit basal_schedule_unknown bolus_unfinished
    calories_mismatch carbs_unit_assumed clock_changed clock_corrected clock_set_back columns_ignored
    daily_totals_ignored encoding_guessed events_ignored extended_bolus few_meals fiber_exceeds_carbs field_ignored
    insulin_kind_assumed insulin_without_carbs logged_insulin_only meals_without_grams name_not_used no_records
    not_bedtime not_calibrated old_reading one_person_assumed outside_calibrated_range outside_model_population
    parts_skipped population_values possible_compression rates_left_out rates_overlap recent_exercise recent_gap
    recovery_assumed replay_in_sample sensor_step sensor_stuck short_record simulated_patient sources_disagree
    status_codes time_unit_inferred timezone_column unexplained_rise unit_inferred unknown_field unknown_parameter
    unlike_calibration unusual_dose unusual_portion usual_dosing_assumed
"""

# By the name of their schema.
CODES = {
    "ProblemCode": _PROBLEMS.split(),
    "JobFailureCode": _JOB_FAILURES.split(),
    "WarningCode": _WARNINGS.split(),
    "DeliveryErrorCode": list(get_args(DeliveryError)),
    "OverviewFlag": list(FLAGS),
}


def describe(schemas: dict[str, Any]) -> None:
    def field(schema_name: str, field_name: str) -> Any:
        return schemas[schema_name]["properties"][field_name]

    for name, codes in CODES.items():
        schemas[name] = {"type": "string", "enum": codes, "description": "A later release may add more."}
    _list_codes(field("Problem", "code"), "ProblemCode")
    _list_codes(field("JobOut", "code"), "JobFailureCode")
    _list_codes(field("EventData", "code"), "JobFailureCode")
    _list_codes(field("Caution", "code"), "WarningCode")
    _list_codes(field("DeliveryOut", "error"), "DeliveryErrorCode")
    _list_codes(field("OverviewReason", "flag"), "OverviewFlag")
    _list_codes(field("OverviewItem", "flags")["items"], "OverviewFlag")
    _list_codes(field("Overview", "counts")["propertyNames"], "OverviewFlag")


def _list_codes(text_field: dict[str, Any], schema_name: str) -> None:
    """The field may be nullable, or limited to today's codes."""
    text_field.pop("enum", None)
    text_field.pop("type", None)
    forms = text_field.get("anyOf", [{"type": "string"}])
    text_field["anyOf"] = [{"$ref": f"#/components/schemas/{schema_name}"}, *forms]
