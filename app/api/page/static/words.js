// The API's warnings and problems are written for programmers. These are the same in a patient's words.

import { Problem } from "./api.js";
import { html } from "./dom.js";

const URGENT_WARNINGS = {
  alerts_delayed:
    "Alerts are delayed, so one may come late or not at all. Keep the sensor's own alarms on, and check glucose " +
    "yourself.",
  insulin_without_carbs:
    "The insulin you logged could take glucose low, or lower still, within two hours. Little food is logged to " +
    "balance it.",
  recovery_assumed:
    "The forecast only climbs because people usually treat a low. Left alone, the low may last or get worse.",
  unusual_dose:
    "A recent insulin dose is much larger than your usual ones. If it was logged correctly, glucose may fall " +
    "further than shown.",
  unexplained_rise:
    "Glucose has risen or stayed very high for hours, and nothing you logged explains it. A dose may have been " +
    "missed, or a pump may have failed. Recent insulin may yet act. Check for ketones, and follow your care team's " +
    "plan for high glucose.",
};

const WARNINGS = {
  ...URGENT_WARNINGS,
  // Of the readings
  old_reading: "The last reading is ten minutes old or more. Glucose may have changed since.",
  recent_gap: "Some readings are missing from the last half hour, so the direction is less sure.",
  at_sensor_limit: "The sensor is at the end of what it can measure. Real glucose may be beyond it.",
  sensor_stuck: "The sensor has repeated one value for a long time. It may be faulty, and may have missed lows.",
  sensor_step: "The readings jumped suddenly, as they do when a sensor is calibrated. They may be off.",
  possible_compression: "A sudden drop at night can come from lying on the sensor. It may also be a real low.",
  sources_disagree: "Two apps are sending different values for this sensor. Check which one is right.",
  // Of predictions
  recent_exercise: "After exercise a low is more likely, also during the night. These figures do not allow for that.",
  basal_schedule_unknown:
    "Your pump's usual rates are not known yet, so a stop is not counted, and a high rate only in part.",
  short_record: "There are only a few days of readings to go on, so your own figure may be much higher or lower.",
  population_values: "This is based on other people, since it has not been fitted to your own data yet.",
  outside_model_population: "This was made for people of another weight or type of diabetes, so it is less sure.",
  usual_dosing_assumed: "This assumes that you take insulin for the meal as you usually do.",
  logged_insulin_only: "This assumes no insulin beyond what is already logged, and no other food.",
  calories_mismatch: "The calories do not fit the meal's other amounts.",
  fiber_exceeds_carbs: "The meal has more fibre than carbs. Check the amounts.",
  unusual_portion: "This portion is unusually small or large, so the curve is less sure.",
  name_not_used: "Your earlier meals of this name did not shape this curve.",
  few_meals: "This rests on fewer than three meals. The same meal can act very differently from day to day.",
  replay_in_sample: "The forecast may have learned from these same readings, so these scores may flatter it.",
  // Of files. Those that name a column, a sheet or a unit keep the API's own sentence.
  no_records: "The file holds no readings, meals or insulin.",
  events_ignored: "Some rows have an amount, but it is not clear of what. They were not stored.",
  one_person_assumed: "The file has several parts. They were all taken to be this one person's.",
  carbs_unit_assumed: "The carbs have no unit and were stored as grams. They are small enough to be portions.",
  encoding_guessed: "Letters with accents in meal names may have come out wrong.",
  timezone_column: "The file's own time zones were not understood, so the patient's was used.",
  meals_without_grams: "Some food was logged without its carbs. It was stored as meals of unknown amount.",
  daily_totals_ignored: "The file gives the pump's automatic insulin as daily totals. They were not stored.",
  bolus_unfinished: "A dose that the pump spread over time had not finished. That part was not stored.",
  rates_left_out: "The file has too many basal rates. Only the newest were stored.",
  status_codes: "Some entries are messages from the sensor and not glucose. They were not stored.",
  insulin_kind_assumed: "The file does not say which kind of insulin was taken. It was stored as fast-acting.",
  extended_bolus: "A dose that the pump spread over time was stored whole, at its start.",
  clock_corrected: "The device's clock was changed during this file, and the times were corrected for that.",
  clock_changed: "The device's clock was changed during this file. Times before or after that may be wrong.",
  clock_set_back: "The file covers one stretch of time twice, as when a clock is set back. Those times may be wrong.",
  ambiguous_local_time: "The clocks changed during this file, so some times could be an hour out.",
};

// A simulated patient is marked beside their name, and a parameter is nothing that a patient can mend.
const NEVER_SHOWN = ["simulated_patient", "unknown_parameter"];

const TOO_LARGE = "The file is too large. Export a shorter period and try again.";
const TOO_BUSY = "Glycast is busy. Try again in a minute.";
const FAULT = "Glycast could not do this just now. Try again in a few minutes.";

const PROBLEMS = {
  no_connection: "Glycast cannot be reached. Check your connection.",
  unauthorized: "This key does not work. It may be mistyped, or it may have expired or been withdrawn.",
  insufficient_scope: "Your key does not allow this.",
  patient_not_found: "There is no such patient, or your key does not reach them.",
  stale_data: "This needs a reading from the last 15 minutes.",
  insufficient_data: "There are too few readings for this so far.",
  invalid_request: "Something that was entered cannot be used. Check it and try again.",
  rate_limited: TOO_BUSY,
  busy: TOO_BUSY,
  // Of files
  unknown_format: "This does not look like an export of glucose readings, meals or insulin.",
  ambiguous_columns: "More than one column could be the sensor's glucose.",
  ambiguous_dates: "The dates in this file cannot be read for certain. Export it again, with four-digit years.",
  wrong_date_order: "The file has dates that do not fit that order of day and month.",
  unit_mismatch: "The glucose values do not fit the unit that the file names.",
  several_people: "The file seems to hold more than one person's records. Export one person at a time.",
  malformed_file: "The file is damaged, cut short or has a password. Export it again.",
  nested_too_deeply: "The file is packed in too many layers. Unpack it first.",
  unreadable_rows: "The rows of this file cannot be read.",
  body_too_large: TOO_LARGE,
  file_too_large: TOO_LARGE,
  record_too_large: TOO_LARGE,
  line_too_long: TOO_LARGE,
  too_many_records: TOO_LARGE,
};

export function problemText(problem) {
  const isOwnFault = problem instanceof Error && !(problem instanceof Problem);
  if (isOwnFault) reportError(problem);
  return PROBLEMS[problem.code] ?? FAULT;
}

/** The sentences that name none of the API's fields, which it writes in backticks. */
export function plainSentences(detail) {
  const sentences = detail.split(/(?<=\.) /);
  return sentences.filter((sentence) => !sentence.includes("`")).join(" ");
}

/** Urgent warnings come first. `instead` has other words for a code, or null to leave it out. */
export function warningList(warnings, instead = {}) {
  const shown = warnings.filter(({ code }) => !NEVER_SHOWN.includes(code) && instead[code] !== null);
  const urgent = shown.filter(({ code }) => code in URGENT_WARNINGS);
  const others = shown.filter(({ code }) => !(code in URGENT_WARNINGS));
  const items = [...urgent, ...others].map(({ code, detail }) => {
    const text = instead[code] ?? WARNINGS[code] ?? (plainSentences(detail) || detail.replaceAll("`", ""));
    return html("li", { class: code in URGENT_WARNINGS ? "urgent" : null }, text);
  });
  return items.length > 0 && html("ul", { class: "warnings" }, items);
}
