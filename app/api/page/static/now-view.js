// A patient's main view: its cards, and how they keep up to date.

import { button, card, html, note, replace } from "./dom.js";
import { forecastPanel } from "./forecast.js";
import { modelsPanel } from "./models.js";
import { momentOf, REPORT_DAYS } from "./moment.js";
import { nowPanel, outOfDatePanel, stateText } from "./now.js";
import { Panel, Turns } from "./panel.js";
import { pastMealsPanel } from "./past-meals.js";
import { rangesPanel } from "./ranges.js";
import { repeat } from "./repeat.js";
import { nightPanel, weekPanel } from "./risks.js";
import { HOUR, MINUTE, SECOND } from "./time.js";
import { pastBanner, showTravelControls } from "./time-travel.js";
import { tracePanel } from "./trace.js";
import { mealForm, mealPanel } from "./try-meal.js";

const REFRESH_INTERVAL = 30 * SECOND;
const SLOW_REFRESH_INTERVAL = 5 * MINUTE;
const CHECK_INTERVAL = 5 * SECOND;
const MAX_UNCONFIRMED = 75 * SECOND; // two refreshes were missed
const SPANS_H = [3, 6, 12, 24];
const LIVE_SPAN_H = 6;
const PAST_SPAN_H = 24;
const MEAL_PROMPT = "See what a meal might do if you ate it now. Nothing is logged.";

export const nowView = (subject) => new NowView(subject).element;

class NowView {
  #moment = null;
  #confirmedAt = null; // null while the present is not known
  #slowFilledAt = null;
  #turns = new Turns();
  #meal = null;
  #pastMealChoice = { name: "" };

  #now = new Panel("now");
  #trace = new Panel("trace");
  #forecast = new Panel("forecast");
  #night = new Panel("night");
  #week = new Panel("week");
  #riskCards = [card("Tonight", "", this.#night.element), card("The week ahead", "", this.#week.element)];
  #ranges = new Panel("ranges");
  #mealCurve = new Panel("meal", MEAL_PROMPT);
  #pastMeals = new Panel("past-meals");
  #models = new Panel("models");
  #banner = html("div");
  #travel = html("div", { class: "travel" });
  #spans = html("div", { class: "choices", role: "group", "aria-label": "Hours shown" });
  #spoken = html("p", { class: "unseen", role: "status" });

  constructor({ patient, unit, at, signal }) {
    Object.assign(this, { patient, unit, at });
    this.spanH = at === null ? LIVE_SPAN_H : PAST_SPAN_H;
    this.element = this.#layout();
    this.#showSpans();
    this.#refresh();
    if (at !== null) return;
    repeat(() => this.#checkAge(), CHECK_INTERVAL, signal);
    repeat(() => this.#refresh(), REFRESH_INTERVAL, signal);
  }

  #layout() {
    const tryMeal = (meal) => {
      this.#meal = meal;
      this.#fillMeal();
    };
    const summary = html("summary", {}, "Details: accuracy and model versions");
    this.details = html("details", { class: "card" }, summary, this.#models.element);
    this.details.ontoggle = () => this.#fillModels();
    const isLive = this.at === null;
    const trace = [this.#spans, this.#trace.element, this.#forecast.element];
    this.cards = html(
      "div",
      { class: "cards", hidden: true },
      card("Trace and forecast", "wide", trace, isLive && this.#travel),
      this.#riskCards,
      card(`Time in range over ${REPORT_DAYS} days`, "wide", this.#ranges.element),
      card("Try a meal", "", mealForm(tryMeal), this.#mealCurve.element),
      card("What past meals did", "", this.#pastMeals.element),
      this.details,
    );
    const title = html("h2", { class: "unseen" }, isLive ? "Glucose now" : "Glucose then");
    const glance = html("section", {}, title, this.#now.element, this.#spoken);
    return [this.#banner, !isLive && this.#travel, glance, this.cards];
  }

  async #refresh() {
    const isNewest = this.#turns.take();
    const askedAt = Date.now();
    let moment;
    try {
      moment = await momentOf(this.patient, this.unit, this.at);
    } catch (problem) {
      if (isNewest()) this.#showOutOfDate(problem);
      return;
    }
    if (!isNewest()) return;
    const hasNews = this.#confirmedAt === null || newsOf(moment) !== newsOf(this.#moment);
    this.#moment = moment;
    this.#confirmedAt = askedAt;
    this.#show(moment, hasNews);
  }

  /** A device that slept, or a request that hangs, must not leave an old value looking current. */
  #checkAge() {
    if (this.#confirmedAt !== null && Date.now() - this.#confirmedAt > MAX_UNCONFIRMED) this.#showOutOfDate(null);
  }

  #showOutOfDate(problem) {
    this.#confirmedAt = null;
    this.#now.show(outOfDatePanel(this.#moment, problem));
    this.#say("Not up to date");
    for (const panel of [this.#trace, this.#night, this.#mealCurve]) panel.show(note("Not up to date."));
    this.#forecast.show(null);
  }

  #show(moment, hasNews) {
    this.#now.show(nowPanel(moment));
    this.#say(stateText(moment));
    if (moment.isPast) replace(this.#banner, pastBanner(moment));
    this.cards.hidden = moment.now.last_reading === null;
    if (!this.#travel.hasChildNodes()) showTravelControls(this.#travel, moment);
    if (this.cards.hidden) return;
    this.#forecast.show(forecastPanel(moment));
    this.#fillTrace();
    if (hasNews || Date.now() - this.#slowFilledAt > SLOW_REFRESH_INTERVAL) this.#fillSlowPanels(moment);
  }

  #fillSlowPanels(moment) {
    this.#slowFilledAt = Date.now();
    this.#fillRisks(moment);
    this.#ranges.fill(() => rangesPanel(moment));
    this.#pastMeals.fill(() => pastMealsPanel(moment, this.#pastMealChoice));
    this.#fillMeal();
  }

  #fillRisks(moment) {
    const applies = moment.now.risks_apply;
    for (const each of this.#riskCards) each.hidden = !applies;
    this.#night.fill(() => (applies ? nightPanel(moment) : null));
    this.#week.fill(() => (applies ? weekPanel(moment) : null));
  }

  #fillTrace() {
    if (this.#confirmedAt !== null) this.#trace.fill(() => tracePanel(this.#moment, this.spanH * HOUR));
  }

  #fillMeal() {
    this.#mealCurve.fill(() => (this.#meal ? mealPanel(this.#moment, this.#meal) : note(MEAL_PROMPT)));
  }

  #fillModels() {
    if (this.details.open) this.#models.fill(() => modelsPanel(this.#moment));
  }

  #showSpans() {
    const choose = (hours) => {
      this.spanH = hours;
      this.#showSpans();
      this.#fillTrace();
    };
    const buttons = SPANS_H.map((hours) => {
      const state = { id: `span-${hours}`, "aria-pressed": String(hours === this.spanH) };
      return button(`${hours} h`, () => choose(hours), state);
    });
    replace(this.#spans, buttons);
  }

  #say(text) {
    if (this.#spoken.textContent !== text) this.#spoken.textContent = text;
  }
}

/** What, when it changes, puts the slower panels out of date. */
const newsOf = ({ now }) =>
  JSON.stringify([
    now.last_reading?.time,
    now.stale,
    now.risks_apply,
    now.warnings.map(({ code }) => code),
    now.if_no_action?.probability.toFixed(1),
  ]);
