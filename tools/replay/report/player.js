// The video and the controls. The video has one frame a step, and is the clock while it plays.
const video = byId("video"), scrub = byId("scrub");
const SAME_LENGTH_S = 2e-6;
let current = 0, playing = null, onStep = () => {};

function withoutVideo(why) {
  pause();
  video.hidden = true;
  byId("no-video").hidden = false;
  byId("no-video-reason").textContent = why;
}

// Nothing is shown until the file has proved to be this replay's: see film.py.
function openVideo(source, isOurs, whyUnreadable) {
  video.onerror = () => withoutVideo(whyUnreadable);
  video.onloadedmetadata = () => {
    if (!isOurs()) return withoutVideo(`The ${about.beside.name} beside this page does not match this replay, so it is not played.`);
    [video.hidden, byId("no-video").hidden] = [false, true];
    seek(current);
    if (playing) play();
  };
  video.src = source;
}

function loadVideo() {
  const film = byId("film").textContent, beside = about.beside, noCodec = "This browser cannot play H.264.";
  if (film) {
    const text = atob(film), bytes = new Uint8Array(text.length);
    for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
    openVideo(URL.createObjectURL(new Blob([bytes], { type: "video/mp4" })), () => true, noCodec);
  } else if (beside) {
    const why = `The video, of ${Math.ceil(beside.bytes / 2 ** 20)} MiB, is too large to be inside this page.`;
    Object.assign(byId("beside"), { hidden: false, textContent: `${why} To share it, send ${beside.name} too.` });
    byId("choose").hidden = false;
    byId("choose").onchange = ({ target: { files: [file] } }) => {
      if (file?.size === beside.bytes) openVideo(URL.createObjectURL(file), () => true, noCodec);
      else if (file) withoutVideo(`${file.name} is not this replay's video.`);
    };
    const isOurs = () => Math.abs(video.duration - beside.seconds) < SAME_LENGTH_S;
    openVideo(beside.name, isOurs, `${why} Keep ${beside.name} beside this page.`);
  } else withoutVideo("Replayed with --no-video.");
}

function show(step) {
  current = scrub.value = step;
  byId("clock").textContent = `${clock(steps.time[step], 2)} / ${clock(steps.time[last], 2)}`;
  onStep(step);
}

function seek(step) {
  show(clamp(step, 0, last));
  if (playing) Object.assign(playing, { step: current, at: performance.now() });
  if (!video.hidden) video.currentTime = (current + 0.25) / summary.rate_hz;  // well inside its frame
}

function playedStep() {
  const seconds = video.hidden ? playing.step / summary.rate_hz + (performance.now() - playing.at) / 1000 : video.currentTime;
  return Math.min(Math.floor(seconds * summary.rate_hz + 1e-6), last);
}

function play() {
  const run = playing = {};
  const follow = () => {
    if (playing !== run) return;
    const step = playedStep();
    if (step !== current) show(step);
    if (step === last) pause(); else requestAnimationFrame(follow);
  };
  seek(current === last ? 0 : current);
  byId("play").textContent = "Pause";
  if (!video.hidden) video.play().catch(() => {});  // a pause may come before playback has begun
  follow();
}

// A video stops a little after it is told to, so it is put back on the step that the other views show.
function pause() {
  if (!playing) return;
  const step = playedStep();
  playing = null;
  video.pause();
  seek(step);
  byId("play").textContent = "Play";
}

const toggle = () => (playing ? pause() : play());
byId("play").onclick = video.onclick = toggle;
video.onpause = () => video.paused && pause();  // the browser may pause it too
scrub.max = last;
scrub.oninput = () => seek(Number(scrub.value));
document.onkeydown = document.onkeyup = (event) => {
  const stride = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (event.altKey || event.ctrlKey || event.metaKey || event.target.type === "file" || !(stride || event.key === " ")) return;
  event.preventDefault();  // on release too, when Space would press the button that was last chosen
  if (event.type === "keyup") return;
  if (stride) seek(current + stride * (event.shiftKey ? summary.rate_hz : 1));
  else if (!event.repeat) toggle();
};
