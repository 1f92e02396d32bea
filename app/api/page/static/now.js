// The present glucose. Only a fresh reading gets a large number, a colour and an arrow.

import { patientAddress } from "./address.js";
import { html, note, paragraph, strong, svg } from "./dom.js";
import { number, RANGE_WORDS, readingText } from "./glucose.js";
import { can } from "./session.js";
import { ageText, durationText, MINUTE, timeOf } from "./time.js";
import { problemText, warningList } from "./words.js";

const ONE_ARROW = "M4 16h22m-9-9 9 9-9 9";
const TWO_ARROWS = "M4 8h22m-6-6 6 6-6 6M4 24h22m-6-6 6 6-6 6";

const TRENDS = {
  rising_fast: { words: "Rising fast", degrees: -90, shape: TWO_ARROWS },
  rising: { words: "Rising", degrees: -90, shape: ONE_ARROW },
  rising_slowly: { words: "Rising slowly", degrees: -45, shape: ONE_ARROW },
  steady: { words: "Steady", degrees: 0, shape: ONE_ARROW },
  falling_slowly: { words: "Falling slowly", degrees: 45, shape: ONE_ARROW },
  falling: { words: "Falling", degrees: 90, shape: ONE_ARROW },
  falling_fast: { words: "Falling fast", degrees: 90, shape: TWO_ARROWS },
};

const CALLS_TO_ACT = {
  very_low: "Glucose is dangerously low. Follow your care plan now, and get help if you need it.",
  low: "Glucose is low. Follow your care plan for a low.",
  very_high: "Glucose is very high. Follow your care plan, and get help if you feel unwell.",
};

export function nowPanel(moment) {
  const { now } = moment;
  const alertWarnings = warningList(now.warnings.filter(({ code }) => code === "alerts_delayed"));
  if (!now.last_reading) return [withoutReadings(moment), alertWarnings];
  if (now.stale) return [stale(moment), alertWarnings];
  const callToAct = !moment.isPast && CALLS_TO_ACT[now.range];
  return [fresh(moment), callToAct && html("p", { class: "call-to-act" }, callToAct), warningList(now.warnings)];
}

/** In place of the present when it cannot be had. `moment` is the last that was known, if any. */
export function outOfDatePanel(moment, problem) {
  const why = problem ? problemText(problem) : "Waiting for Glycast to answer.";
  return unknown("Not up to date", paragraph(why), moment?.now.last_reading && paragraph(lastReading(moment), "."));
}

/** For a screen reader. It changes only when the state does, so that it is not read out at every reading. */
export const stateText = ({ now }) => (now.stale ? "No recent reading" : `Glucose: ${RANGE_WORDS[now.range]}`);

function fresh({ now, unit, clock, isPast }) {
  const reading = now.last_reading;
  const trend = TRENDS[now.trend];
  const value = reading.limit ? reading.limit.toUpperCase() : number(reading.glucose, unit);
  const taken = timeOf(reading);
  const when = isPast ? `On ${clock.dateAndTime(taken)}` : `${ageText(now.age_min * MINUTE)}, at ${clock.time(taken)}`;
  const figure = html(
    "p",
    { class: "figure" },
    html("span", { class: "value" }, value),
    trend && arrow(trend),
    !reading.limit && html("span", { class: "unit" }, unit),
  );
  const words = html(
    "div",
    {},
    html("p", { class: "range-word" }, RANGE_WORDS[now.range]),
    html("p", { class: "trend" }, trend?.words ?? "Direction not known"),
    html("p", { class: "age" }, when),
  );
  return html("div", { class: `glance ${now.range} ${isPast ? "past" : "current"}` }, figure, words);
}

function arrow({ degrees, shape }) {
  const path = svg("path", { d: shape, transform: `rotate(${degrees} 16 16)` });
  return svg("svg", { class: "arrow", viewBox: "0 0 32 32", "aria-hidden": "true" }, path);
}

function stale(moment) {
  const { now, patient, isPast } = moment;
  const age = now.age_min * MINUTE;
  const lastDay = patientAddress(patient.id, "now", now.last_reading.time);
  return unknown(
    isPast ? "No reading at that time" : "No recent reading",
    paragraph(lastReading(moment), ", ", strong(isPast ? `${durationText(age)} earlier` : ageText(age)), "."),
    !isPast && paragraph("Glucose may be very different now. Check the sensor and its app, or use a meter."),
    paragraph(html("a", { class: "button", href: lastDay }, "Look at the last day with readings")),
  );
}

function withoutReadings({ patient, isPast }) {
  if (isPast) return unknown("No readings up to that time");
  const addFiles = html("a", { class: "button", href: patientAddress(patient.id, "files") }, "Add files");
  return unknown(
    "No readings yet",
    note("Readings appear here once a sensor's app sends them, or an export file is added."),
    can("write") && paragraph(addFiles),
  );
}

function lastReading({ now, unit, clock }) {
  const reading = now.last_reading;
  const range = RANGE_WORDS[now.range].toLowerCase();
  return `The last reading was ${readingText(reading, unit)} (${range}) on ${clock.dateAndTime(timeOf(reading))}`;
}

const unknown = (headline, ...rest) =>
  html("div", { class: "glance unknown" }, html("p", { class: "range-word" }, headline), rest);
