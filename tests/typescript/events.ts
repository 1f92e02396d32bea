// What an app would write against the generated types. It must compile with `strict`.

import type { components, paths, webhooks } from "./glycast";

type Schemas = components["schemas"];
type Listed = paths["/v1/events"]["get"]["responses"][200]["content"]["application/json"]["items"][number];
type Posted = webhooks[keyof webhooks]["post"]["requestBody"]["content"]["application/json"];

export function wording(e: Listed | Posted): string {
  switch (e.type) {
    case "glucose.low":
    case "glucose.urgent_low":
      return `${e.data.patient_id.trim()} is at ${e.data.glucose.toFixed(0)}, under ${e.data.limit.toFixed(0)}`;
    case "glucose.low_soon":
      // @ts-expect-error There may have been no forecast.
      e.data.chance.toFixed(2);
      return `${e.data.glucose.toFixed(0)} ${e.data.unit}, with ${e.data.warnings.length} warnings`;
    case "job.finished":
      // @ts-expect-error A job has no glucose.
      e.data.glucose;
      return e.data.job_id.toFixed(0);
    // @ts-expect-error There is no such type.
    case "glucose.lowish":
    default:
      return e.id;
  }
}

// `Event` narrows too, and still has every field as optional for code that does not narrow.
export function glucose(e: Schemas["Event"]): number {
  return e.type === "glucose.high" ? e.data.glucose : (e.data.glucose ?? NaN);
}

export const known: Schemas["WarningCode"] = "possible_compression";
// @ts-expect-error The list catches a misspelt code.
export const misspelt: Schemas["ProblemCode"] = "stale_date";
export const ofALaterRelease: [Schemas["Caution"]["code"], Schemas["Problem"]["code"], Schemas["OverviewReason"]["flag"]] =
  ["new_warning", "new_problem", "new_flag"];
