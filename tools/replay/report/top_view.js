// The road from above, with the car at the bottom. Sideways is stretched, as the axes say.
const AHEAD_M = 80, ASIDE_M = 10, CAR_M = { length: 4.5, width: 1.8 };
const SEEN_PROB = 0.5, FAINT_PROB = 0.2;

function describeTopView() {
  const keys = [
    [true, "aside", "Our car", "box"],
    [true, "policy", whose("policy", "Plan")],
    [true, "quiet", "Lane lines"],
    [true, "bad", "Road edges", "thin"],
    [has("lead"), "lead", whose("policy", "Lead"), "box"],
    [has("stopLine"), "stop-line", "Stop line, in its light's colour", "box"],
    [has("yawRate") && has("speed"), "driver", "Driver"],
    [has("loggedPath"), "logged", "Logged plan"],
    [has("loggedLines") || has("loggedLeftY") || has("loggedRightY"), "logged", "Logged lanes", "thin"],
    [has("loggedLead"), "logged", `${LOGGED_LEAD}'s lead`, "hollow"],
    [compared, "other", "B's plan"],
    [has("otherLead"), "other", "B's lead", "hollow"],
  ];
  for (const [shown, ...key] of keys) if (shown) legendKey(byId("top-legend"), ...key);
}

// Where the car went next, in metres, from its speed and yaw rate.
function drivenPath(step) {
  const path = [[0, 0]];
  let x = 0, y = 0, heading = 0;
  for (let at = step; at < Math.min(last, step + 10 * summary.rate_hz); at++) {
    const seconds = steps.time[at + 1] - steps.time[at], speed = steps.speed[at], yawRate = steps.yawRate[at];
    if (seconds > HOLE_S || speed === null || yawRate === null) break;
    const midway = heading + yawRate * seconds / 2;
    heading += yawRate * seconds;
    path.push([x += speed * seconds * Math.cos(midway), y += speed * seconds * Math.sin(midway)]);
  }
  return path;
}

// In words, each bundle that sees no road at this step.
function lostRoads(step) {
  const lost = (name) => steps[name][step] !== null && steps[name][step] < SEEN_PROB;
  if (!compared) return lost("roadProb") ? ["No road is seen"] : [];
  return [["roadProb", "A"], ["otherRoadProb", "B"]].filter(([name]) => lost(name)).map(([, who]) => `${who} sees no road`);
}

function showTopView(step) {
  const { pen, width, height } = prepare(byId("top")), now = (name) => steps[name][step];
  const place = ([x, y]) => [width / 2 * (1 + y / ASIDE_M), (height - 30) * (1 - x / AHEAD_M)];
  const along = (ys) => ys.map((y, index) => place([about.lineDistances[index], y]));
  const write = (text, name, align, x, y) => Object.assign(pen, { fillStyle: colour(name), textAlign: align }).fillText(text, x, y);
  const lanes = (packed, draw) => {
    for (const [prob, ...ys] of unpack(packed, 1 + about.lineDistances.length)) {
      pen.globalAlpha = prob;
      if (prob > FAINT_PROB) draw(ys);
      pen.globalAlpha = 1;
    }
  };
  const car = (x, y, name, hollow) => {
    const [left, top] = place([x + CAR_M.length, y - CAR_M.width / 2]), [right, bottom] = place([x, y + CAR_M.width / 2]);
    pen.fillStyle = colour(name);
    if (hollow) stroke(pen, [[left, top], [right, top], [right, bottom], [left, bottom], [left, top]], name, 1.5, []);
    else pen.fillRect(left, top, right - left, bottom - top);
  };
  // One that is out of the view stays at its edge, with an arrow and its true distance.
  const labelTops = [];
  const lead = (x, y, name, hollow) => {
    if (x === null) return;
    const at = [Math.min(x, AHEAD_M - CAR_M.length), clamp(y, 1 - ASIDE_M, ASIDE_M - 1)], side = at[1] > ASIDE_M / 2 ? -1 : 1;
    const arrow = at[0] < x ? "↑ " : at[1] === y ? "" : y > 0 ? "→ " : "← ", [left, top] = place([at[0], at[1] + side * 1.3]);
    car(...at, name, hollow);
    const free = [0, 12, 24, 36, 48].map((down) => top + down).find((at) => labelTops.every((used) => Math.abs(at - used) >= 11));
    labelTops.push(free);
    write(`${arrow}${x.toFixed(0)} m`, name, side > 0 ? "left" : "right", left, free);
  };

  for (let x = 0; x < AHEAD_M; x += 20) {
    stroke(pen, [place([x, -ASIDE_M]), place([x, ASIDE_M])], "grid", 1);
    write(`${x} m`, "quiet", "left", 0, place([x, 0])[1] - 3);
  }
  for (const y of [-5, 5]) write(`5 m ${y < 0 ? "left" : "right"}`, "quiet", "center", place([0, y])[0], height - 3);
  car(-CAR_M.length, 0, "aside");

  lanes(now("lines"), (ys) => stroke(pen, along(ys), "quiet", 2.5));
  lanes(now("loggedLines"), (ys) => stroke(pen, along(ys), "logged", 1));
  for (const y of now("loggedLines") ? [] : [now("loggedLeftY"), now("loggedRightY")]) {  // a qlog has only their near ends
    if (y !== null) stroke(pen, [place([-CAR_M.length, y]), place([CAR_M.length, y])], "logged", 1);
  }
  if ((now("roadProb") ?? 1) >= SEEN_PROB) {  // a converted model does not say
    for (const ys of unpack(now("edges"), about.lineDistances.length)) stroke(pen, along(ys), "bad", 1.2);
    stroke(pen, unpack(now("path"), 2).map(place), "policy", 4);
  }
  if ((now("otherRoadProb") ?? 1) >= SEEN_PROB) stroke(pen, unpack(now("otherPath"), 2).map(place), "other", 2);
  stroke(pen, unpack(now("loggedPath"), 2).map(place), "logged", 2.5);
  const driven = drivenPath(step);
  if (driven.length > 1) stroke(pen, driven.map(place), "driver", 2);
  if (now("stopLine") !== null) {
    const x = clamp(now("stopLine"), 0, AHEAD_M - 1), name = LIGHT_COLOURS[now("light")] ?? "ink";
    const y = unpack(now("path"), 2).find(([ahead]) => ahead >= x)?.[1] ?? 0, [left, top] = place([x, y - 2]);
    stroke(pen, [[left, top], place([x, y + 2])], name, 4, []);
    write(`${x < now("stopLine") ? "↑ " : ""}${now("stopLine").toFixed(0)} m`, name, "right", left - 3, top + 8);
  }
  lead(now("lead"), now("leadY"), "lead", false);
  // A radar's lead was chosen for lying on the driver's path.
  lead(now("loggedLead"), now("loggedLeadY") ?? driven.find(([x]) => x >= now("loggedLead"))?.[1] ?? 0, "logged", true);
  lead(now("otherLead"), now("otherLeadY"), "other", true);
  pen.font = "600 14px system-ui, sans-serif";
  lostRoads(step).forEach((text, row) => write(text, "bad", "center", width / 2, height / 3 + 18 * row));
}
