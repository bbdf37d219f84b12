// The page's text, and what choosing a moment does.
const ASSUMED = {
  focal_px: ["Focal length", "px"], pitch_deg: ["Pitch", "deg"], yaw_deg: ["Yaw", "deg"],
  height_m: ["Height", "m"], speed_mps: ["Speed", "m/s"], fps: ["Frame rate", "fps"],
};
const PLOT_OF_KIND = {
  braking: "accel", driver_braking: "accel", logged_model_braking: "accel", longitudinal: "accel",
  driver: "curvature", logged_model: "curvature", jerk: "curvature", lateral: "curvature",
};
const CLOSE_UP_S = 60;
const span = byId("span"), plots = PLOTS.map((spec) => new Plot(spec, seek));
let shownSpan = null, chosen = null;

function momentButton(parent, moment, title = "") {
  const button = element("button", parent, "", `moment${moment.severity >= 1 ? " severe" : ""}`);
  const lasting = moment.duration_s.toFixed(moment.duration_s < 0.1 ? 2 : 1);
  const when = element("span", button);
  element("b", when, `${title}${clock(moment.time_s, 2)}`);
  element("span", when, ` (${lasting} s from ${clock(moment.start_s, 2)})`, "quiet");
  element("span", button, moment.text);
  button.onclick = () => choose(moment);
}

function choose(moment) {
  pause();
  chosen = moment;
  if (steps.time[last] - steps.time[0] > 2 * CLOSE_UP_S && Number(span.value) > CLOSE_UP_S) span.value = CLOSE_UP_S;
  shownSpan = null;
  seek(stepAt(moment.time_s));
  // Where the video stays at the top of the window, the moment's plot is brought under it.
  const pinned = ["views", "player"].map(byId).find((box) => getComputedStyle(box).position === "sticky");
  const plot = byId(`plot-${PLOT_OF_KIND[moment.kind] ?? "sight"}`);
  plot.style.scrollMarginTop = `${(pinned?.offsetHeight ?? 0) + 4}px`;
  (pinned ? plot : byId("player")).scrollIntoView({ block: "nearest" });
}

function describeMoments() {
  const hardest = summary.worst_moments.find(({ kind }) => kind === "braking");
  if (hardest) momentButton(byId("hardest"), hardest, `${whose("policy", "Hardest braking")}: `);
  else if (summary.valid_steps) {
    byId("hardest").textContent = `${compared ? "A" : "The policy"} never brakes at ${about.leastBraking} m/s² or more while the car moves.`;
  }
  byId("moments-title").textContent = whose("policy", "Worst moments");
  for (const moment of summary.worst_moments) momentButton(element("li", byId("moments")), moment);
  if (!summary.worst_moments.length) element("li", byId("moments"), "Nothing stands out.", "quiet");
  const regressions = summary.comparison?.regressions ?? [];
  byId("differences").hidden = !regressions.length;
  for (const moment of regressions) momentButton(element("li", byId("regressions")), moment);
  for (const key of [["bad", "Severe"], ["aside", "Lesser"], ["chosen", "Chosen, in the plots"]]) legendKey(byId("moments-legend"), ...key, "box");
}

function describe() {
  document.title = byId("title").textContent = `Replay of ${summary.input.name}`;
  const share = (count) => `${Math.round(100 * count / Math.max(summary.valid_steps, 1))}%`;
  const named = ({ name, file, sha256 }) => `${name ?? file} (${sha256.slice(0, 8)})`;
  const seen = (name, test) => steps[name].filter((value, step) => steps.grade[step] !== "invalid" && test(value)).length;
  const roadless = seen("roadProb", (prob) => prob < SEEN_PROB);
  const unreported = [["light", "lights"], ["narrowVisibility", "visibility"]].filter(([name]) => has("path") && !has(name));
  byId("headline").textContent = [
    compared ? "A" : named(summary.model), `${summary.valid_steps} of ${summary.steps} steps valid`,
    roadless && `no road in ${share(roadless)}`, `both lane lines in ${share(summary.lane_steps)}`, `a lead in ${share(summary.lead_steps)}`,
    unreported.length && `this bundle does not report ${unreported.map(([, word]) => word).join(" or ")}`,
  ].filter(Boolean).join(" · ");
  if (compared) {
    const { failures, model, tolerance_mps2: tolerance } = summary.comparison;
    legendKey(byId("bundles"), "policy", `A, on the left: ${named(summary.model)}`);
    legendKey(byId("bundles"), "other", `B, on the right: ${named(model)}`);
    Object.assign(byId("verdict"), {
      hidden: false, className: failures.length ? "failed" : "",
      textContent: failures.length ? `Differs: ${failures.join("; ").replaceAll("^2", "²")}.` : `Agrees within ${tolerance} m/s².`,
    });
  }
  byId("warnings").hidden = !summary.warnings.length;
  for (const warning of summary.warnings) element("li", byId("warnings").lastChild, warning);
  for (const [name, { value, note }] of Object.entries(summary.assumptions)) {
    const [label, unit] = ASSUMED[name];
    element("dt", byId("assumptions"), value === null ? label : `${label} ${Number(value.toFixed(2))} ${unit}`);
    element("dd", byId("assumptions"), note);
  }
  for (const seconds of [600, CLOSE_UP_S, 10]) {
    if (seconds < steps.time[last] - steps.time[0]) element("option", span, clock(seconds, 0)).value = seconds;
  }
}

// What is amiss at this step, and the moment that it belongs to.
function showState(step) {
  const during = (moment) => moment && Math.abs(steps.time[step] - moment.start_s - (moment.duration_s - 0.05) / 2) < moment.duration_s / 2;
  const faults = [["reason", "policy"], ["otherReason", "other"]].filter(([name]) => steps[name][step]).map(([name, who]) =>
    `${compared ? `${WHO[who].label} is not` : "Not"} valid: ${steps[name][step]}`);
  const said = [...faults, ...lostRoads(step)];
  if (during(chosen) && !["invalid", "validity", "no_road"].includes(chosen.kind)) said.push(`At ${clock(chosen.time_s, 2)}: ${chosen.text}`);
  byId("state").textContent = said.join(". ");
}

onStep = (step) => {
  const time = steps.time[step], total = Math.max(steps.time[last] - steps.time[0], 1 / summary.rate_hz);
  if (!shownSpan || time < shownSpan[0] || time > shownSpan[1]) {
    const length = Math.min(Number(span.value), total), start = steps.time[0] + clamp(time - steps.time[0] - length / 4, 0, total - length);
    shownSpan = [start - 1e-6 * (start > 0), start + length + 1e-6];
    for (const plot of plots) plot.layOut(...shownSpan, chosen);
  }
  for (const plot of plots) plot.show(step);
  showTopView(step);
  showState(step);
};

// A link may name a time, as in report.html#t=12.5. A batch's index links to each moment so.
function followLink() {
  const time = Number(location.hash.match(/^#t=([\d.]+)$/)?.[1]);
  const moments = [...summary.comparison?.regressions ?? [], ...summary.worst_moments];
  const moment = moments.find(({ time_s }) => time_s === time);
  if (moment) choose(moment);
  else if (time >= 0) seek(stepAt(time));
}

function redraw() {
  shownSpan = null;
  show(current);
}

span.onchange = window.onresize = matchMedia("(prefers-color-scheme: dark)").onchange = redraw;
describe();
describeMoments();
describeTopView();
loadVideo();
redraw();
window.onhashchange = followLink;
followLink();
