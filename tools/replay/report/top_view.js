// The road from above, with the car at the bottom. Sideways is stretched, as the axes say.
const AHEAD_M = 80, ASIDE_M = 10;

function describeTopView() {
  const legend = byId("top-legend");
  const shown = { policy: true, driver: has("yawRate"), logged: has("loggedPath"), other: has("otherLatency") };
  for (const who of Object.keys(shown)) if (shown[who]) legendKey(legend, who, WHO[who].label);
}

// The newest value of a column that is at most `stepsBack` old.
function recent(name, step, stepsBack) {
  for (let at = step; at >= Math.max(step - stepsBack, 0); at--) if (steps[name][at]) return steps[name][at];
  return null;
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

function showTopView(step) {
  const { pen, width, height } = prepare(byId("top"));
  const place = ([x, y]) => [width / 2 * (1 + y / ASIDE_M), (height - 28) * (1 - x / AHEAD_M)];
  const fromCentimetres = ([x, y]) => place([x / 100, y / 100]);
  const along = (ys) => ys.map((y, index) => place([about.lineDistances[index], y / 100]));
  const car = (x, y, name) => {
    const [left, top] = place([x + 4.5, y - 0.9]), [right, bottom] = place([x, y + 0.9]);
    pen.fillStyle = colour(name);
    pen.fillRect(left, top, right - left, bottom - top);
  };
  pen.fillStyle = colour("quiet");
  for (let x = 0; x < AHEAD_M; x += 20) {
    stroke(pen, [place([x, -ASIDE_M]), place([x, ASIDE_M])], "grid", 1);
    pen.fillText(`${x} m`, 0, place([x, 0])[1] - 3);
  }
  pen.textAlign = "center";
  for (const y of [-5, 5]) pen.fillText(`5 m ${y < 0 ? "left" : "right"}`, place([0, y])[0], height - 3);
  car(-4.5, 0, "aside");

  const scene = recent("scene", step, 1), logged = recent("loggedPath", step, 2);
  if (scene) {
    scene.lines.forEach((ys, line) => {
      pen.globalAlpha = scene.probs[line] > 20 ? scene.probs[line] / 100 : 0;
      stroke(pen, along(ys), "quiet", 2);
    });
    pen.globalAlpha = 1;
    if (scene.lead) car(scene.lead[0] / 100, scene.lead[1] / 100, "fair");
    if (steps.roadProb[step] > 0.5) {
      for (const ys of scene.edges) stroke(pen, along(ys), "bad", 1.5);
      stroke(pen, scene.path.map(fromCentimetres), "policy", 4);
    }
    if (scene.other) stroke(pen, scene.other.map(fromCentimetres), "other", 2);
  }
  if (logged) stroke(pen, logged.map(fromCentimetres), "logged", 2);
  stroke(pen, drivenPath(step).map(place), "driver", 2);
}
