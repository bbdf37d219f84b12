// Plots that share one span of time. Their lines are drawn again only when the span or the size changes.
// A band is a strip under a plot. Its states are [value, word, colour], the worst last so that a pixel of many steps shows it.
const GRADES = [["green", "high", "good"], ["yellow", "medium", "fair"], ["red", "low", "bad"], ["invalid", "not valid", "aside"]];
const LIGHTS = [["none", "none", "grid"], ...Object.entries(LIGHT_COLOURS).map(([light, name]) => [light, light, name])];
const stopStates = (who) => [[0, "no", "grid"], [1, "yes", who]];
const whose = (who, what) => (compared ? `${WHO[who].label}'s ${what.toLowerCase()}` : what);
const PLOTS = [
  { name: "accel", title: "Acceleration, m/s² (braking is down)", scale: 1, digits: 2, least: [-1, 1], tall: true,
    lines: [["accel", "policy"], ["drivenAccel", "driver"], ["loggedAccel", "logged"], ["otherAccel", "other"]],
    bands: [["shouldStop", whose("policy", "Should stop"), stopStates("policy")],
            ["loggedShouldStop", "Logged should stop", stopStates("logged")],
            ["otherShouldStop", whose("other", "Should stop"), stopStates("other")]] },
  { name: "ahead", title: "Distance ahead, m", scale: 1, digits: 0, least: [0, 30], empty: "No lead is seen",
    lines: [["lead", "lead", whose("policy", "Lead")], ["loggedLead", "logged", `${LOGGED_LEAD}'s lead`],
            ["otherLead", "other", "B's lead"], ["stopLine", "bad", whose("policy", "Stop line")],
            ["otherStopLine", "aside", "B's stop line"]],
    bands: [["light", whose("policy", "Light"), LIGHTS], ["otherLight", "B's light", LIGHTS]] },
  { name: "speed", title: "Speed, km/h", scale: 3.6, digits: 0, least: [0, 10],
    lines: [["seenSpeed", "policy", `${WHO.policy.label}'s estimate`], ["speed", "driver", "Car"],
            ["leadSpeed", "lead", whose("policy", "Lead")], ["otherSeenSpeed", "other", "B's estimate"]] },
  { name: "curvature", title: "Curvature, 1/km (right is up)", scale: 1000, digits: 2, least: [-0.5, 0.5], tall: true,
    lines: [["curvature", "policy"], ["drivenCurvature", "driver"], ["loggedCurvature", "logged"], ["otherCurvature", "other"]] },
  { name: "sight", title: `How sure ${compared ? "A" : "it"} is, %`, scale: 100, digits: 0, least: [0, 100],
    lines: [["laneProb", "policy", "Both lane lines"], ["roadProb", "aside", "Road"], ["leadProb", "lead", "Lead"]],
    bands: [["grade", whose("policy", "Confidence"), GRADES], ["otherGrade", "B's confidence", GRADES]] },
  { name: "visibility", title: `${whose("policy", "Visibility")}, %`, scale: 100, digits: 0, least: [0, 100], optional: true,
    lines: [["narrowVisibility", "policy", "Narrow camera"], ["wideVisibility", "good", "Wide camera"]] },
  { name: "reward", title: "Reward of the last 3 s, %", scale: 100, digits: 0, least: [0, 100], optional: true,
    lines: [["reward", "driver", "As driven"]] },
].filter(({ optional, lines }) => !optional || has(lines[0][0]));
const MARGIN = { left: 40, right: 8, top: 7, bottom: 15 };
const BAND_PX = 8, DRAG_PX = 8;

class Plot {
  constructor(spec, seek) {
    this.spec = spec;
    this.box = Object.assign(element("div", byId("plots"), "", "plot"), { id: `plot-${spec.name}` });
    const legend = element("div", this.box, "", "legend");
    element("b", legend, spec.title);
    this.lines = spec.lines.filter(([name]) => has(name)).map(([name, who, label = WHO[who].label]) =>
      ({ values: steps[name], who, label, key: legendKey(legend, who, label) }));
    this.canvas = element("canvas", this.box);
    const below = element("div", this.box, "", "legend");
    this.bands = (spec.bands ?? []).filter(([name]) => has(name)).map(([name, label, states]) => {
      const group = element("span", below, `${label}:`, "band"), values = steps[name];
      const keys = states.filter(([value]) => values.includes(value)).map(([value, word, who]) =>
        ({ value, who, key: legendKey(group, who, word, "box") }));
      return { values, keys };
    });
    this.canvas.style.height = `${(spec.tall ? 100 : 76) + BAND_PX * this.bands.length}px`;
    this.canvas.setAttribute("role", "img");
    this.canvas.setAttribute("aria-label", spec.title);
    this.backdrop = document.createElement("canvas");
    this.listen((event) => seek(stepAt(this.timeAt(event.offsetX))));
  }

  // A finger may be about to scroll, so it seeks only by a tap, or once it has moved sideways.
  listen(scrub) {
    let down = null, dragging = false;
    this.canvas.onpointerdown = (event) => {
      [down, dragging] = [event, event.pointerType === "mouse"];
      this.canvas.setPointerCapture(event.pointerId);
      if (dragging) scrub(event);
    };
    this.canvas.onpointermove = (event) => {
      if (!down) return;
      dragging ||= Math.abs(event.clientX - down.clientX) > Math.max(DRAG_PX, Math.abs(event.clientY - down.clientY));
      if (dragging) scrub(event);
    };
    this.canvas.onpointerup = (event) => { if (down && !dragging) scrub(event); down = null; };
    this.canvas.onpointercancel = () => { down = null; };
  }

  get reach() { return this.canvas.clientWidth - MARGIN.left - MARGIN.right; }
  x(time) { return MARGIN.left + (time - this.start) / (this.end - this.start) * this.reach; }
  timeAt(x) { return this.start + clamp((x - MARGIN.left) / this.reach, 0, 1) * (this.end - this.start); }

  layOut(start, end, moment) {
    Object.assign(this, { start, end });
    const { pen, width, height } = prepare(this.backdrop, this.canvas.clientWidth, this.canvas.clientHeight);
    const first = stepAt(start), times = steps.time.slice(first, stepAt(end) + 1);
    const floor = height - MARGIN.bottom - BAND_PX * this.bands.length, xs = times.map((time) => this.x(time));
    const shown = this.lines.map(({ values }) => times.map((_, index) => values[first + index]));
    let [low, high] = this.spec.least;
    for (const value of shown.flat()) {
      if (value !== null) [low, high] = [Math.min(low, value * this.spec.scale), Math.max(high, value * this.spec.scale)];
    }
    const tick = roundStep((high - low) / (this.spec.tall ? 5 : 3));
    [low, high] = [Math.floor(low / tick + 0.1) * tick, Math.ceil(high / tick - 0.1) * tick];  // the margins take a little
    const y = (value) => floor - (value - low) / (high - low) * (floor - MARGIN.top);

    if (moment) {
      const [left, right] = [0, moment.duration_s].map((after) => this.x(clamp(moment.start_s + after, start, end)));
      pen.fillStyle = colour("chosen");
      pen.fillRect(left, MARGIN.top, right - left, floor - MARGIN.top);
    }
    Object.assign(pen, { fillStyle: colour("quiet"), textAlign: "right", textBaseline: "middle" });
    for (let value = low; value < high + tick / 2; value += tick) {
      stroke(pen, [[MARGIN.left, y(value)], [width - MARGIN.right, y(value)]], "grid", Math.abs(value) < tick / 2 ? 2 : 1);
      pen.fillText(String(Number(value.toFixed(3))), MARGIN.left - 6, y(value));
    }
    pen.textAlign = "center";
    const wanted = Math.max((end - start) * 60 / this.reach, 0.1);
    const every = wanted > 30 ? 60 * roundStep(wanted / 60) : wanted > 10 ? 30 : roundStep(wanted);
    for (let time = Math.ceil(start / every) * every; time <= end; time += every) {
      stroke(pen, [[this.x(time), MARGIN.top], [this.x(time), floor]], "grid", 1);
      pen.fillText(clock(time, every < 1 ? 1 : 0), Math.min(this.x(time), width - 18), height - 5);
    }
    if (!this.lines.length) pen.fillText(this.spec.empty ?? "No step is valid", width / 2, (MARGIN.top + floor) / 2 - 8);
    const bar = Math.max(this.x(start + 1 / summary.rate_hz) - MARGIN.left, 1) + 0.6;
    this.bands.forEach(({ values, keys }, row) => {
      for (const { value, who } of keys) {
        pen.fillStyle = colour(who);
        xs.forEach((x, index) => values[first + index] === value && pen.fillRect(x, floor + 4 + BAND_PX * row, bar, BAND_PX - 2));
      }
    });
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
      key.style.minWidth = `${label.length + this.spec.digits + 6}ch`;  // or the legend would wrap afresh as it plays
    }
    for (const { values, keys } of this.bands) {
      for (const { value, key } of keys) key.classList.toggle("now", values[step] === value);
    }
  }
}
