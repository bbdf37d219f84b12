// The page's text and controls. The video has one frame a step, and is the clock while it plays.
const video = byId("video"), scrub = byId("scrub"), span = byId("span");
const ASSUMED = {
  focal_px: ["Focal length", "px"], pitch_deg: ["Pitch", "deg"], yaw_deg: ["Yaw", "deg"],
  height_m: ["Height", "m"], speed_mps: ["Speed", "m/s"], fps: ["Frame rate", "fps"],
};
const plots = PLOTS.map((spec) => new Plot(spec, seek));
let current = 0, playing = null, shownSpan = null;

function describe() {
  document.title = byId("title").textContent = `Replay of ${summary.input.name}`;
  const share = (count) => `${Math.round(100 * count / Math.max(summary.valid_steps, 1))}%`;
  byId("headline").textContent = `${summary.model.file} · ${summary.valid_steps} of ${summary.steps} steps valid · ` +
    `both lane lines in ${share(summary.lane_steps)} · a lead in ${share(summary.lead_steps)}`;
  if (summary.comparison) {
    const { failures, model, tolerance_mps2: tolerance } = summary.comparison;
    const outcome = failures.length ? `Differs: ${failures.join("; ")}` : `Agrees within ${tolerance} m/s²`;
    Object.assign(byId("verdict"), {
      hidden: false, className: failures.length ? "failed" : "", textContent: `Against ${model.file}, on the right. ${outcome}.`,
    });
  }
  for (const moment of summary.worst_moments) {
    const button = element("button", element("li", byId("moments")), "", moment.severity >= 1 ? "severe" : "");
    element("b", button, clock(moment.time_s, 1));
    element("span", button, moment.text);
    button.onclick = () => { pause(); seek(stepAt(moment.time_s)); };
  }
  if (!summary.worst_moments.length) element("li", byId("moments"), "Nothing stands out.", "quiet");
  byId("warnings").hidden = !summary.warnings.length;
  for (const warning of summary.warnings) element("li", byId("warnings").lastChild, warning);
  for (const [name, { value, note }] of Object.entries(summary.assumptions)) {
    const [label, unit] = ASSUMED[name];
    element("dt", byId("assumptions"), value === null ? label : `${label} ${Number(value.toFixed(2))} ${unit}`);
    element("dd", byId("assumptions"), note);
  }
  for (const seconds of [600, 60, 10]) {
    if (seconds < steps.time[last]) element("option", span, clock(seconds, 0)).value = seconds;
  }
  describeTopView();
}

function loadVideo() {
  const withoutVideo = (why) => {
    video.hidden = true;
    Object.assign(byId("no-video"), { hidden: false, textContent: why });
  };
  const film = byId("film").textContent;
  video.onerror = () => withoutVideo(film ? "This browser cannot play H.264." : `Keep ${about.video} beside this page.`);
  video.onloadedmetadata = () => seek(current);
  if (film) {
    const text = atob(film), bytes = new Uint8Array(text.length);
    for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
    video.src = URL.createObjectURL(new Blob([bytes], { type: "video/mp4" }));
  } else if (about.video) video.src = about.video;
  else withoutVideo("Replayed with --no-video.");
}

function show(step) {
  current = scrub.value = step;
  const time = steps.time[step], total = Math.max(steps.time[last], 1 / summary.rate_hz);
  if (!shownSpan || time < shownSpan[0] || time > shownSpan[1]) {
    const length = Math.min(Number(span.value), total), start = clamp(time - length / 4, 0, total - length);
    shownSpan = [start, start + length + 1e-6];
    for (const plot of plots) plot.layOut(...shownSpan);
  }
  byId("clock").textContent = `${clock(time, 2)} / ${clock(steps.time[last], 2)}`;
  for (const plot of plots) plot.show(step);
  showTopView(step);
}

function seek(step) {
  show(clamp(step, 0, last));
  if (playing) playing = { step: current, at: performance.now() };
  if (!video.hidden) video.currentTime = (current + 0.5) / summary.rate_hz;
}

function follow() {
  if (!playing) return;
  const seconds = video.hidden ? playing.step / summary.rate_hz + (performance.now() - playing.at) / 1000 : video.currentTime;
  const step = Math.min(Math.floor(seconds * summary.rate_hz), last);
  if (step !== current) show(step);
  if (step === last) pause(); else requestAnimationFrame(follow);
}

function play() {
  playing = {};
  seek(current === last ? 0 : current);
  byId("play").textContent = "Pause";
  if (!video.hidden) video.play().catch(() => {});  // a pause may come before playback has begun
  follow();
}

function pause() {
  playing = null;
  video.pause();
  byId("play").textContent = "Play";
}

function redraw() {
  shownSpan = null;
  show(current);
}

const toggle = () => (playing ? pause() : play());
byId("play").onclick = video.onclick = toggle;
scrub.max = last;
scrub.oninput = () => seek(Number(scrub.value));
span.onchange = window.onresize = matchMedia("(prefers-color-scheme: dark)").onchange = redraw;
document.onkeydown = (event) => {
  const stride = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (event.altKey || event.ctrlKey || event.metaKey || event.target === span) return;
  if (stride) seek(current + stride * (event.shiftKey ? summary.rate_hz : 1));
  else if (event.key === " " && event.target.tagName !== "BUTTON") toggle();
  else return;
  event.preventDefault();
};
describe();
loadVideo();
redraw();
