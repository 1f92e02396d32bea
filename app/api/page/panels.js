// Each panel asks the API about one patient at one moment, and returns what to show.

import { call, items, patientPath } from "./api.js";
import { chart, HOUR, MINUTE } from "./chart.js";
import { html, note, percent, table } from "./dom.js";

const DAY = 24 * HOUR;
const iso = (time) => new Date(time).toISOString();
const shown = (glucose, unit) => glucose.toFixed(unit === "mmol/L" ? 1 : 0);
const big = (text, alert = false) => html("span", { class: alert ? "big alert" : "big" }, text);

export const clock = (time, timeZone, dated = false) =>
  new Date(time).toLocaleString("en-GB", { timeZone, timeStyle: "short", ...(dated && { dateStyle: "medium" }) });

// The day's chart already says that a patient is simulated.
function footnotes({ model, warnings }) {
  const cautions = warnings.filter(({ code }) => code !== "simulated_patient").map(({ detail }) => note(detail, "warning"));
  return [...cautions, note(`${model.version}${model.personal ? ", fitted to this patient" : ""}`)];
}

function clockTicks(from, to, step, timeZone) {
  const first = Math.ceil(from / step) * step;
  return Array.from({ length: Math.floor((to - first) / step) + 1 }, (_, i) => [first + i * step, clock(first + i * step, timeZone)]);
}

// The band and its centre, both starting at the reading that they were made from.
function curveOf({ last_reading: last, points }) {
  const rows = [{ ...last, lower: last.glucose, upper: last.glucose }, ...points];
  return {
    band: rows.map((row) => [Date.parse(row.time), row.lower, row.upper]),
    centre: { style: "centre", points: rows.map((row) => [Date.parse(row.time), row.glucose]) },
  };
}

// What the two charts of the trace share. `view.at` is null while the view is live.
export function surroundings(view) {
  const path = patientPath(view.patient.id), now = view.at ?? Date.now();
  const day = { from: iso(now - DAY), to: iso(now) };
  return {
    now,
    readings: items(`${path}/readings`, { ...day, to: iso(now + HOUR), unit: view.unit }),
    meals: items(`${path}/meals`, day),
    flags: items(`${path}/meal-flags`, day),
    forecast: call(`${path}/forecast`, { at: view.at && iso(now), horizon: 60, unit: view.unit }),
  };
}

async function traceChart(view, around, width, span, step, height) {
  const { now } = around, from = now - span, zone = view.patient.timezone;
  const [readings, meals, flags, forecast] = await Promise.all([around.readings, around.meals, around.flags, around.forecast.catch(() => null)]);
  const points = readings.map((each) => [Date.parse(each.time), each.glucose]).filter(([at]) => at >= from);
  const marks = [
    ...meals.map((meal) => ({ at: Date.parse(meal.time), style: "meal", text: `${meal.name ?? "Meal"}: ${meal.carbs_g} g` })),
    ...flags.map((flag) => ({ at: Date.parse(flag.detected_at), style: "flag", text: flag.logged ? "Logged" : "Not logged" })),
  ].filter(({ at }) => at >= from);
  const curve = forecast && curveOf(forecast);
  const lines = [
    { style: "trace", points: points.filter(([at]) => at <= now) },
    ...(curve ? [curve.centre] : []),
    { style: "later", points: points.filter(([at]) => at > now) },
  ];
  const frame = { width, height, from, to: now + HOUR, now, unit: view.unit, ticks: clockTicks(from, now + HOUR, step, zone) };
  return chart({ ...frame, title: "Glucose and its forecast", lines, marks, bands: curve ? [curve.band] : [] });
}

export async function day(view, width, around) {
  const simulated = view.patient.simulated ? [note("This patient is simulated.", "warning")] : [];
  return [...simulated, await traceChart(view, around, width, DAY, 2 * HOUR, 230)];
}

export async function forecast(view, width, around) {
  const answer = await around.forecast, soon = answer.points[2], { unit } = view;
  const range = `${shown(soon.lower, unit)} to ${shown(soon.upper, unit)}`;
  return [
    html("p", {}, big(shown(soon.glucose, unit)), ` ${unit} in 15 minutes, 95% within ${range}`),
    note(`Chance of going under ${unit === "mmol/L" ? "3.9" : "70"} within the hour: ${percent(answer.p_below_70)}`, ""),
    await traceChart(view, around, width, 2 * HOUR, 30 * MINUTE),
    ...footnotes(answer),
  ];
}

export async function meal(view, width) {
  const { unit } = view, body = { ...view.meal, unit, level: 0.8, at: view.at && iso(view.at) };
  const answer = await call(`${patientPath(view.patient.id)}/meal-forecast`, {}, { method: "POST", body });
  const { band, centre } = curveOf(answer), start = Date.parse(answer.at);
  const ticks = [0, 1, 2, 3].map((hours) => [start + hours * HOUR, `${hours} h`]);
  const above = `Chance of passing ${unit === "mmol/L" ? "10" : "180"}: ${percent(answer.p_above_180)}. The band is 80%.`;
  return [
    note(`Peak ${shown(answer.peak, unit)} ${unit} after ${answer.minutes_to_peak} minutes. ${above}`, ""),
    chart({ width, height: 160, from: band[0][0], to: start + 3 * HOUR, unit, ticks, title: "The meal's curve", lines: [centre], bands: [band] }),
    ...footnotes(answer),
  ];
}

export async function risk(view) {
  const answer = await call(`${patientPath(view.patient.id)}/hypo-risk`, { at: view.at && iso(view.at) });
  const push = ({ effect }) => (effect > 0.03 ? " (raises it)" : effect < -0.03 ? " (lowers it)" : "");
  const verdict = answer.at_risk ? " chance: counted as at risk" : " chance: under the threshold for being at risk";
  return [
    html("p", {}, big(percent(answer.probability), answer.at_risk), verdict),
    html("ul", {}, answer.factors.map((factor) => html("li", {}, factor.text + push(factor)))),
    ...footnotes(answer),
  ];
}

const fortnight = (view, now) => ({ from: iso(now - 14 * DAY), to: iso(now), unit: view.unit });

export async function profile(view, width, { now }) {
  const summary = await call(`${patientPath(view.patient.id)}/summary`, fortnight(view, now)), { unit } = view;
  const by = (...names) => summary.time_of_day.map((hour) => [(hour.hour + 0.5) * HOUR, ...names.map((name) => hour[name])]);
  const ticks = [0, 6, 12, 18, 24].map((hour) => [hour * HOUR, `${hour}:00`]);
  const figures = `Mean ${shown(summary.mean, unit)} ${unit}, GMI ${summary.gmi_percent.toFixed(1)}%`;
  const drawn = { lines: [{ style: "centre", points: by("p50") }], bands: [by("p5", "p95"), by("p25", "p75")] };
  return [
    note(`${figures}, in range ${percent(summary.time_in_ranges.in_range)}, wear ${percent(summary.wear)}`, ""),
    chart({ width, height: 160, from: 0, to: DAY, gap: HOUR, unit, ticks, title: "Glucose by time of day", ...drawn }),
    note("The median, with the middle half and the middle 90% of readings."),
  ];
}

export async function accuracy(view, _width, { now }) {
  const { scores } = await call(`${patientPath(view.patient.id)}/accuracy`, { ...fortnight(view, now), limit: 1 });
  const header = ["Minutes", "Source", "Forecasts", `RMSE, ${view.unit}`, "Last value's", "Band held", "Parkes A", "Version"];
  const rows = scores.map((row) => [
    ...[row.horizon, row.source, row.count, row.rmse, row.last_value_rmse],
    ...[`${percent(row.coverage)} of ${percent(row.level)}`, percent(row.parkes.A), row.version],
  ]);
  return [rows.length ? table(header, rows) : note("No forecast has an outcome yet.")];
}

export async function ranking(open) {
  const rows = (await items("v1/hypo-risk")).map((item) => {
    const link = html("button", {}, item.patient_id), known = item.probability !== null;
    link.onclick = () => open(item.patient_id);
    const chance = html("strong", { class: item.at_risk ? "alert" : "" }, known ? percent(item.probability) : "unknown");
    const why = known ? [item.factors[0].text, ...item.warnings.map(({ detail }) => detail)].join(". ") : item.detail;
    return [link, chance, why, item.computed_at ? clock(item.computed_at, undefined, true) : "not yet"];
  });
  return [rows.length ? table(["Patient", "Risk", "Why", "Computed"], rows) : note("There are no patients yet.")];
}
