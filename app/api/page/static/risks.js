// The chance of a low tonight, and of a serious one in the week ahead.

import { get } from "./api.js";
import { html, list, note, paragraph, strong, tag } from "./dom.js";
import { limitAmount, LOW_MG_DL } from "./glucose.js";
import { chanceText, oftenText, shareText } from "./shares.js";
import { HOUR } from "./time.js";
import { warningList } from "./words.js";

const NIGHT = 7 * HOUR;
const MAX_FACTORS = 3;
const MIN_TOLD_EFFECT = 0.1; // on the log odds, which is about a tenth more or less likely

export async function nightPanel({ path, at, unit, time, clock, now, patient }) {
  const risk = await get(`${path}/night-risk`, { at, unit });
  const has = (code) => risk.warnings.some((warning) => warning.code === code);
  if (has("already_low")) {
    const text = "That comes first. The chance of another low can be told once this one is over.";
    return html("p", { class: "urgent" }, strong("Glucose is low already. "), text);
  }
  const low = `a low (15 minutes under ${limitAmount(LOW_MG_DL, unit)}) by ${clock.time(time + NIGHT)}`;
  const toldAbove = Object.fromEntries(now.warnings.map(({ code }) => [code, null]));
  const warnings = warningList(risk.warnings, { ...toldAbove, ...forType1(patient), not_bedtime: null });
  if (has("not_bedtime")) {
    return [
      paragraph(strong("Look again at bedtime."), " Tonight's chance is given from 20:00 to 02:00."),
      paragraph(`As a rough guide until then, the chance of ${low} is ${chanceText(risk.probability)}.`),
      leftAlone(risk, unit, clock),
      warnings,
    ];
  }
  return [
    headline(risk.probability, `chance of ${low}`),
    paragraph(`That is ${oftenText(risk.probability)} nights like this one, with the usual care.`),
    leftAlone(risk, unit, clock),
    warnings,
    paragraph(`On a typical night with type 1 diabetes the chance is ${chanceText(risk.baseline)}. Against that:`),
    factorList(risk.factors),
  ];
}

/** It is told only as a warning. It knows less of a person's usual nights, and must not pass for the safer way. */
function leftAlone({ if_no_action: course, probability }, unit, clock) {
  if (course === null || course.probability < Math.min(probability, 0.5)) return false;
  const isLikely = course.probability >= 0.5;
  const lowest = `Glucose would be lowest at about ${clock.time(Date.parse(course.lowest_at))}.`;
  const chance = `the chance of going under ${limitAmount(LOW_MG_DL, unit)} is ${chanceText(course.probability)}`;
  const words = [strong("If you do nothing, "), `${chance}. `, isLikely && lowest];
  return html("p", { class: isLikely ? "urgent" : null }, words);
}

export async function weekPanel({ path, at, unit, patient }) {
  let risk;
  try {
    risk = await get(`${path}/hypo-risk`, { at, unit });
  } catch (problem) {
    if (problem.code !== "insufficient_data") throw problem;
    const worn = `Readings cover ${shareText(problem.wear ?? 0)} of the last seven days`;
    return note(`${worn}, which is too little to tell. That does not mean that the risk is low.`);
  }
  const low = `a serious low (under ${limitAmount(risk.outcome.low_mg_dl, unit)}) in the next seven days`;
  return [
    headline(risk.probability, `chance of ${low}`),
    paragraph(
      risk.at_risk && [tag("low", "Raised risk"), " "],
      `It happens after ${oftenText(risk.probability)} weeks like this one.`,
      risk.at_risk && " It is worth raising with your care team.",
    ),
    warningList(risk.warnings, forType1(patient)),
    paragraph(`For a typical person with type 1 diabetes the chance is ${chanceText(risk.baseline)}. Against that:`),
    factorList(risk.factors),
  ];
}

function forType1({ condition }) {
  const reason = condition === null ? "Your type is not entered under Files and details." : "It may not hold for you.";
  return { outside_model_population: `This was made for type 1 diabetes. ${reason}` };
}

const headline = (chance, words) => paragraph(html("strong", { class: "chance" }, chanceText(chance)), ` ${words}.`);

function factorList(factors) {
  const items = toldFactors(factors).map(({ text, effect }) => {
    if (Math.abs(effect ?? 0) < MIN_TOLD_EFFECT) return `${text}.`;
    return [`${text}. `, html("em", {}, effect > 0 ? "Raises the chance." : "Lowers the chance.")];
  });
  return list(items, "factors");
}

/** The first few, and the rest as one if they matter, so that the list accounts for the figure. */
function toldFactors(factors) {
  const first = factors.slice(0, MAX_FACTORS);
  const effect = factors.slice(MAX_FACTORS).reduce((sum, factor) => sum + (factor.effect ?? 0), 0);
  return Math.abs(effect) < MIN_TOLD_EFFECT ? first : [...first, { text: "Everything else, taken together", effect }];
}
