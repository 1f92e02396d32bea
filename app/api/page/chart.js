// One kind of chart: glucose against time, with lines, bands and marks.

import { svg } from "./dom.js";

export const MINUTE = 60000;
export const HOUR = 60 * MINUTE;
const MG_DL_PER_MMOL_L = 18.01559;
const LEFT = 30, RIGHT = 14, TOP = 16, BOTTOM = 20;
const GAP = 25 * MINUTE;

// `lines` hold [x, y] points and `bands` [x, lower, upper] ones. `ticks` are [x, label].
export function chart({ width, height = 190, from, to, unit, ticks, title, lines = [], bands = [], marks = [], now, gap = GAP }) {
  const scale = unit === "mmol/L" ? MG_DL_PER_MMOL_L : 1;
  const values = [...lines.flatMap((line) => line.points), ...bands.flat()].flatMap((point) => point.slice(1));
  const low = Math.min(55 / scale, ...values) * 0.9, high = Math.max(190 / scale, ...values) * 1.03;
  const x = (at) => LEFT + ((at - from) / (to - from)) * (width - LEFT - RIGHT);
  const y = (glucose) => TOP + ((high - glucose) / (high - low)) * (height - TOP - BOTTOM);
  const rule = (style, x1, y1, x2, y2) => svg("line", { class: style, x1, y1, x2, y2 });
  const label = (text, left, top, anchor) => svg("text", { x: left, y: top, "text-anchor": anchor }, text);

  const target = { x: LEFT, y: y(180 / scale), width: width - LEFT - RIGHT, height: y(70 / scale) - y(180 / scale) };
  const parts = [svg("rect", { class: "target", ...target })];
  for (const level of unit === "mmol/L" ? [3.9, 7, 10, 14, 18, 22] : [70, 125, 180, 250, 325, 400]) {
    if (level < high) parts.push(rule("grid", LEFT, y(level), width - RIGHT, y(level)), label(`${level}`, LEFT - 4, y(level) + 4, "end"));
  }
  const every = Math.ceil((ticks.length * 48) / width);
  parts.push(...ticks.filter((_, index) => index % every === 0).map(([at, text]) => label(text, x(at), height - 4, "middle")));
  for (const band of bands) {
    const edge = [...band.map(([at, lower]) => [at, lower]), ...band.map(([at, , upper]) => [at, upper]).reverse()];
    parts.push(svg("polygon", { class: "band", points: edge.map(([at, glucose]) => `${x(at)},${y(glucose)}`).join(" ") }));
  }
  for (const { points, style } of lines) {
    const steps = points.map(([at, glucose], index) => {
      const place = `${x(at).toFixed(1)},${y(glucose).toFixed(1)}`;
      return index && at - points[index - 1][0] <= gap ? `L${place}` : `M${place}h0`;
    });
    parts.push(svg("path", { class: style, d: steps.join("") }));
  }
  if (now !== undefined) parts.push(rule("now", x(now), TOP, x(now), height - BOTTOM));
  for (const { at, style, text } of marks) {
    const tip = svg("title", {}, text);
    if (style === "meal") parts.push(svg("circle", { class: style, cx: x(at), cy: height - BOTTOM - 4, r: 5 }, tip));
    else parts.push(svg("path", { class: style, d: `M${x(at) - 5},3h10l-5,10z` }, tip));
  }
  return svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": title }, parts);
}
