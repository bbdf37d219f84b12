// Plots that share one time axis. Their lines are drawn again only when the span or the size changes.
const PLOTS = [
  { title: "Curvature, 1/km (right is up)", scale: 1000, digits: 2, least: [-0.5, 0.5],
    lines: [["curvature", "policy"], ["drivenCurvature", "driver"], ["loggedCurvature", "logged"], ["otherCurvature", "other"]] },
  { title: "Speed, km/h", scale: 3.6, digits: 0, least: [0, 10],
    lines: [["seenSpeed", "policy", "Policy's estimate"], ["speed", "driver", "Car"], ["otherSpeed", "other"]] },
  { title: "Confidence, %", scale: 100, digits: 0, least: [0, 100], grades: true,
    lines: [["laneProb", "policy", "Both lane lines"], ["roadProb", "aside", "Road"]] },
  { title: "Reward of the last 3 s, %", scale: 100, digits: 0, least: [0, 100], optional: true,
    lines: [["reward", "driver", "As driven"]] },
  { title: "Latency, ms", scale: 1, digits: 1, least: [0, 5], times: true,
    lines: [["latency", "policy"], ["otherLatency", "other"]] },
].filter(({ optional, lines }) => !optional || has(lines[0][0]));
const GRADES = { g: ["high", "good"], y: ["medium", "fair"], r: ["low", "bad"] };
const MARGIN = { left: 40, right: 8, top: 7, bottom: 14 };
const HOLE_S = 0.5;

class Plot {
  constructor(spec, seek) {
    this.spec = spec;
    const box = element("div", byId("plots"), "", "plot");
    const legend = element("div", box, "", "legend");
    element("b", legend, spec.title);
    this.lines = spec.lines.filter(([name]) => has(name)).map(([name, who, label = WHO[who].label]) =>
      ({ values: steps[name], who, label, key: legendKey(legend, who, label) }));
    this.grade = spec.grades && element("span", legend);
    this.canvas = element("canvas", box);
    this.canvas.setAttribute("role", "img");
    this.canvas.setAttribute("aria-label", spec.title);
    this.backdrop = document.createElement("canvas");
    const scrub = (event) => seek(stepAt(this.timeAt(event.offsetX)));
    this.canvas.onpointerdown = (event) => { this.canvas.setPointerCapture(event.pointerId); scrub(event); };
    this.canvas.onpointermove = (event) => event.buttons && scrub(event);
  }

  get reach() { return this.canvas.clientWidth - MARGIN.left - MARGIN.right; }
  x(time) { return MARGIN.left + (time - this.start) / (this.end - this.start) * this.reach; }
  timeAt(x) { return this.start + clamp((x - MARGIN.left) / this.reach, 0, 1) * (this.end - this.start); }

  layOut(start, end) {
    Object.assign(this, { start, end });
    const { pen, width, height } = prepare(this.backdrop, this.canvas.clientWidth, this.canvas.clientHeight);
    const first = stepAt(start), times = steps.time.slice(first, stepAt(end) + 1), floor = height - MARGIN.bottom;
    const xs = times.map((time) => this.x(time));
    const shown = this.lines.map(({ values }) => times.map((_, index) => values[first + index]));
    let [low, high] = this.spec.least;
    for (const value of shown.flat()) {
      if (value !== null) [low, high] = [Math.min(low, value * this.spec.scale), Math.max(high, value * this.spec.scale)];
    }
    const tick = roundStep((high - low) / 3);
    [low, high] = [Math.floor(low / tick) * tick, Math.ceil(high / tick) * tick];
    const y = (value) => floor - (value - low) / (high - low) * (floor - MARGIN.top);

    Object.assign(pen, { fillStyle: colour("quiet"), textAlign: "right", textBaseline: "middle" });
    for (let value = low; value < high + tick / 2; value += tick) {
      stroke(pen, [[MARGIN.left, y(value)], [width - MARGIN.right, y(value)]], "grid", 1);
      pen.fillText(String(Number(value.toFixed(3))), MARGIN.left - 6, y(value));
    }
    pen.textAlign = "center";
    const every = roundStep((end - start) * 70 / this.reach);
    for (let time = Math.ceil(start / every) * every; time <= end; time += every) {
      stroke(pen, [[this.x(time), MARGIN.top], [this.x(time), floor]], "grid", 1);
      if (this.spec.times) pen.fillText(clock(time, every < 1 ? 1 : 0), Math.min(this.x(time), width - 16), floor + 9);
    }
    if (this.spec.grades) {
      const colours = Object.fromEntries(Object.entries(GRADES).map(([grade, [, name]]) => [grade, colour(name)]));
      const bar = Math.max(this.x(start + 1 / summary.rate_hz) - MARGIN.left, 1) + 0.6;
      for (const grade of Object.keys(GRADES)) {  // the worst last, so that a pixel of many steps shows it
        pen.fillStyle = colours[grade];
        xs.forEach((x, index) => steps.confidence[first + index] === grade && pen.fillRect(x, floor + 4, bar, 6));
      }
    }
    for (let line = shown.length - 1; line >= 0; line--) {
      const points = shown[line].flatMap((value, index) => [
        ...(times[index] - times[index - 1] > HOLE_S ? [null] : []),
        value === null ? null : [xs[index], y(value * this.spec.scale)],
      ]);
      stroke(pen, points, this.lines[line].who, 1.6);
    }
  }

  show(step) {
    const { pen, width, height } = prepare(this.canvas), x = this.x(steps.time[step]);
    pen.drawImage(this.backdrop, 0, 0, width, height);
    stroke(pen, [[x, 0], [x, height - MARGIN.bottom]], "ink", 1);
    for (const { values, label, key } of this.lines) {
      const value = values[step] === null ? "–" : (values[step] * this.spec.scale).toFixed(this.spec.digits);
      key.textContent = `${label} ${value}`;
    }
    if (this.grade) this.grade.textContent = `Grade: ${steps.valid[step] ? GRADES[steps.confidence[step]][0] : "not valid"}`;
  }
}
