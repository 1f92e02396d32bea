// The page's state, and what each control does to it.

import { call, items, key, patientPath } from "./api.js";
import { MINUTE } from "./chart.js";
import { byId, html, note } from "./dom.js";
import * as panels from "./panels.js";

const FRESH = 15 * MINUTE;
const view = { patient: null, at: null, unit: "mg/dL", meal: { carbs_g: 60 } };
const latest = new Map();
let patients = [];
let record = null;
let refusedFile = null;

function tell(text, failed = false) {
  byId("message").textContent = text;
  byId("message").className = failed ? "alert" : "";
}

// Every control's handler: a failure becomes a message.
const guarded = (action) => async (event) => {
  event?.preventDefault();
  try {
    await action(event);
  } catch (error) {
    tell(error.message, true);
  }
};

// An answer that a later request has overtaken is dropped, and a refusal takes its panel's place.
async function fill(id, make) {
  const pending = make(byId(id).clientWidth).catch((error) => [note(error.message)]);
  latest.set(id, pending);
  const content = await pending;
  if (latest.get(id) === pending) byId(id).replaceChildren(...content);
}

function draw(names = ["day", "forecast", "meal", "risk", "profile", "accuracy"]) {
  if (!view.patient || byId("patient-view").hidden) return;
  const around = panels.surroundings(view), zone = view.patient.timezone;
  byId("moment").textContent = `${panels.clock(around.now, zone, true)} ${zone}${view.at ? "" : " (live)"}`;
  Object.assign(byId("when"), { min: record?.from ?? around.now, max: record?.live ? Date.now() : (record?.to ?? around.now) });
  byId("when").value = around.now;
  for (const name of names) fill(name, (width) => panels[name]({ ...view }, width, around));
}

function travel(time) {
  if (!record) return;
  const end = record.live ? Date.now() : record.to;
  view.at = record.live && time >= end - MINUTE ? null : Math.max(record.from, Math.min(time, end));
  draw();
}

function show(which) {
  for (const name of ["patient", "ranking"]) {
    byId(`${name}-view`).hidden = name !== which;
    byId(`show-${name}`).setAttribute("aria-pressed", name === which);
  }
}

async function open(id) {
  show("patient");
  const patient = patients.find((each) => each.id === id) ?? null;
  view.patient = null;
  latest.clear();
  for (const card of document.querySelectorAll(".of-patient")) {
    card.hidden = !patient;
    card.querySelector("div[id]").replaceChildren(); // never one patient's figures under another's name
  }
  if (!patient) return;
  byId("patient").value = id;
  const summary = await call(`${patientPath(id)}/summary`).catch((error) => (error.status === 409 ? null : Promise.reject(error)));
  if (byId("patient").value !== id) return;
  record = summary && { from: Date.parse(summary.from), to: Date.parse(summary.to), live: Date.parse(summary.to) > Date.now() - FRESH };
  Object.assign(view, { patient, at: record && !record.live ? record.to : null });
  draw();
}

async function loadPatients(id) {
  patients = await items("v1/patients");
  byId("patient").replaceChildren(...patients.map((patient) => html("option", {}, patient.id)));
  byId("views").hidden = false;
  byId("import").open = !patients.length;
  await open(id ?? patients[0]?.id);
}

async function useKey(value) {
  key.set(value);
  show(null);
  tell("");
  await loadPatients();
}

// A file's name often holds a person's, so it is never used as the id.
async function importFile(file) {
  const id = byId("new-id").value.trim() || `import-${Date.now().toString(36)}`, path = patientPath(id);
  const isNew = await call(path).then(() => false, (error) => (error.status === 404 ? true : Promise.reject(error)));
  const details = { timezone: byId("new-zone").value, condition: byId("new-condition").value || null };
  tell("Importing…");
  if (isNew) {
    await call(path, {}, { method: "PUT", body: details }).catch((error) => {
      throw error.status === 404 ? new Error("This key is for one patient. Use the tenant's key to add another.") : error;
    });
  }
  try {
    const report = await call(`${path}/imports`, { date_order: byId("new-order").value }, { method: "POST", body: file });
    const kinds = ["readings", "meals", "insulin"], leftOut = kinds.flatMap((kind) => [...report[kind].rejected, ...report[kind].conflicting]);
    const first = leftOut.length ? [`${leftOut.length} rows were left out; row ${leftOut[0].row}: ${leftOut[0].reason}.`] : [];
    const stored = `Stored from ${report.format}: ${kinds.map((kind) => `${report[kind].stored} ${kind}`).join(", ")}.`;
    refusedFile = null;
    byId("new-id").value = "";
    tell([stored, ...first, ...report.warnings.map(({ detail }) => detail)].join(" "));
  } catch (error) {
    // A key without `admin` has to leave the empty patient, and the file's fault is still the one to tell.
    if (isNew) await call(path, {}, { method: "DELETE" }).catch((refusal) => refusal.status === 403 || Promise.reject(refusal));
    refusedFile = error.code === "ambiguous_dates" ? file : null;
    byId("import").open = true;
    throw refusedFile ? new Error("The dates fit both day first and month first. Choose one under Dates.") : error;
  }
  await loadPatients(id);
}

byId("new-zone").value = Intl.DateTimeFormat().resolvedOptions().timeZone;
byId("key-form").onsubmit = guarded(() => useKey(byId("key").value.trim()));
byId("patient").onchange = guarded(({ target }) => open(target.value));
byId("unit").onchange = guarded(({ target }) => {
  view.unit = target.value;
  draw();
});
byId("when").onchange = guarded(({ target }) => travel(Number(target.value)));
byId("latest").onclick = guarded(() => open(view.patient.id));
for (const button of byId("travel").querySelectorAll("[data-minutes]")) {
  button.onclick = guarded(() => travel((view.at ?? Date.now()) + button.dataset.minutes * MINUTE));
}
byId("meal-form").onsubmit = guarded(({ target }) => {
  view.meal = Object.fromEntries([...new FormData(target)].filter(([, value]) => value).map(([name, value]) => [name, Number(value)]));
  fill("meal", (width) => panels.meal(view, width));
});
byId("show-patient").onclick = guarded(() => loadPatients(view.patient?.id));
byId("show-ranking").onclick = guarded(() => {
  show("ranking");
  fill("ranking", () => panels.ranking((id) => guarded(() => loadPatients(id))()));
});
byId("file").onchange = guarded(({ target }) => importFile(target.files[0]).finally(() => (target.value = "")));
byId("new-order").onchange = guarded(() => refusedFile && importFile(refusedFile));
document.ondragover = (event) => event.preventDefault();
document.ondrop = guarded(({ dataTransfer }) => dataTransfer.files.length && importFile(dataTransfer.files[0]));

let drawnWidth = innerWidth;
setInterval(() => {
  if (drawnWidth !== innerWidth) draw();
  drawnWidth = innerWidth;
}, 500);
setInterval(() => !view.at && !document.hidden && draw(["day", "forecast"]), MINUTE);

guarded(async () => {
  const known = key.get() ?? (await (await fetch("page/demo.json")).json()).key;
  if (known) await useKey(known);
  else tell("Type a key from `glycast keys create` to begin.");
})();
