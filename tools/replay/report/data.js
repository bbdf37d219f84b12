// The replay's figures, and helpers that the views share.
const byId = (id) => document.getElementById(id);
const about = JSON.parse(byId("about").textContent);
const summary = about.summary;
const rows = byId("steps").textContent.trim().split("\n").map((line) => JSON.parse(line));
const steps = Object.fromEntries(about.columns.map((name, column) => [name, rows.map((row) => row[column] ?? null)]));
const last = rows.length - 1;
const compared = Boolean(summary.comparison);

const has = (name) => steps[name].some((value) => value !== null);
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// Who is drawn how. Dashes tell them apart without colour.
const WHO = {
  policy: { label: compared ? "A" : "Policy", dash: [] },
  driver: { label: "Driver", dash: [2, 3] },
  logged: { label: "Logged model", dash: [7, 3] },
  other: { label: "B", dash: [10, 3, 2, 3] },
  aside: { dash: [2, 3] },
  lead: { dash: [] },
  bad: { dash: [] },
  good: { dash: [7, 3] },
};
const LOGGED_LEAD = summary.input.kind === "route" ? "Logged model" : "Radar";
const LIGHT_COLOURS = { green: "good", amber: "fair", red: "bad" };
const HOLE_S = 0.5;

function element(tag, parent, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

// `shape` is a class: a line, a thin line, or a filled or hollow box.
function legendKey(parent, who, label, shape = "line") {
  const key = element("span", parent, label, `key ${shape}`), dash = WHO[who]?.dash ?? [];
  key.style.setProperty("--colour", `var(--${who})`);
  key.style.setProperty("--line", dash.length ? (dash[0] > 2 ? "dashed" : "dotted") : "solid");
  return key;
}

// Rows of `length` numbers, from the hundredths that timeline.py packs. A step that has none has no rows.
function unpack(text, length) {
  const bytes = new DataView(Uint8Array.from(atob(text ?? ""), (letter) => letter.charCodeAt(0)).buffer);
  return Array.from({ length: bytes.byteLength / 2 / length }, (_, row) =>
    Array.from({ length }, (_, column) => bytes.getInt16(2 * (row * length + column), true) / 100));
}

function stepAt(time) {
  let low = 0, high = last;
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (steps.time[middle] <= time) low = middle; else high = middle;
  }
  return time - steps.time[low] <= steps.time[high] - time ? low : high;
}

function clock(seconds, digits) {
  const rounded = Number(seconds.toFixed(digits));
  return `${Math.floor(rounded / 60)}:${(rounded % 60).toFixed(digits).padStart(digits ? digits + 3 : 2, "0")}`;
}

// A cleared context that draws in CSS pixels, sharply on any screen.
function prepare(canvas, width = canvas.clientWidth, height = canvas.clientHeight) {
  canvas.width = Math.max(width * devicePixelRatio, 1);
  canvas.height = Math.max(height * devicePixelRatio, 1);
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  pen.lineJoin = "round";
  return { pen, width, height };
}

// A null among the points breaks the line. A point by itself is a dot.
function stroke(pen, points, name, lineWidth, dash = WHO[name]?.dash ?? []) {
  Object.assign(pen, { strokeStyle: colour(name), lineWidth });
  pen.setLineDash(dash);
  pen.beginPath();
  points.forEach((point, index) => {
    if (!point) return;
    if (!points[index - 1]) pen.moveTo(point[0] - (points[index + 1] ? 0 : lineWidth), point[1]);
    pen.lineTo(...point);
  });
  pen.stroke();
}

// The least of 1, 2 and 5 times a power of ten that is at least `size`.
function roundStep(size) {
  const power = 10 ** Math.floor(Math.log10(size));
  return power * [1, 2, 5, 10].find((factor) => power * factor >= size * 0.999);
}
