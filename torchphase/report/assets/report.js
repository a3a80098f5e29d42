// The controls: buttons, pointer and keys.
const data = await unpacked(JSON.parse($("data").textContent));
const stems = [...document.querySelectorAll(".stem")].map((row) => {
  const part = data.notes?.parts.indexOf(row.querySelector(".name").textContent) ?? -1;
  if (part >= 0) row.style.setProperty("--colour", colour(part));
  return { row, part, audio: row.querySelector("audio"), solo: false, mute: false, level: 1 };
});
const player = new Player(data, stems);
const timeline = new Timeline($("view"), data, player);
const pressed = (button) => (button.ariaPressed = String(button.ariaPressed !== "true")) === "true";

function remix(mixture) {
  player.mixture = mixture;
  $("mixture").ariaPressed = String(mixture);
  for (const stem of stems) stem.row.classList.toggle("silent", !player.gain(stem));
  player.update();
  timeline.mix();
  timeline.draw();
}

function setLoop(loop) {
  player.loop = loop && loop[1] - loop[0] > 0.05 ? loop : null;
  $("unloop").hidden = !player.loop;
  timeline.draw();
}

function select(index) {
  const { notes } = data;
  timeline.selected = index;
  timeline.draw();
  if (index < 0) return;
  const figure = (key, decimals) => notes[key][index].toFixed(decimals);
  const facts = [`${noteName(notes.pitch[index])}, ${notes.parts[notes.part[index]]}`, `${figure("onset", 2)} to ${figure("offset", 2)} s`];
  if (notes.cents) {
    facts.push(`${notes.cents[index] < 0 ? "" : "+"}${figure("cents", 0)} cents`, `${figure("level", 0)} dBFS`);
    facts.push(notes.vibrato_rate[index] ? `vibrato of ±${figure("vibrato_depth", 0)} cents at ${figure("vibrato_rate", 1)} Hz` : "no vibrato");
  }
  $("note").textContent = facts.join(" · ");
}

function step(by) {
  if (!data.notes) return;
  select(clamp(timeline.selected + by, 0, data.notes.onset.length - 1));
  player.seek(data.notes.onset[timeline.selected]);
}

for (const stem of stems) {
  for (const key of ["solo", "mute"]) {
    stem.row.querySelector(`.${key}`).onclick = (event) => { stem[key] = pressed(event.target); remix(false); };
  }
  stem.row.querySelector("input").oninput = (event) => { stem.level = +event.target.value; remix(false); };
  stem.audio.onerror = () => { stem.row.querySelector(".figures").textContent = "cannot be played; is its file beside this page?"; };
}
if ($("mixture")) $("mixture").onclick = () => remix(!player.mixture);
if ($("synth")) $("synth").onclick = (event) => player.hearNotes(pressed(event.target));
$("play").onclick = () => player.toggle();
$("unloop").onclick = () => setLoop(null);
$("in").onclick = () => timeline.zoom(0.5);
$("out").onclick = () => timeline.zoom(2);
$("pan").oninput = (event) => timeline.show(event.target.value * (data.duration - timeline.span));

const timeOf = (event) => clamp(timeline.plot.xAt(event.offsetX), 0, data.duration);
let press = null;
$("view").onpointerdown = (event) => {
  press = { x: event.offsetX, time: timeOf(event), dragged: false };
  $("view").setPointerCapture(event.pointerId);
};
$("view").onpointermove = (event) => {
  if (press && (press.dragged ||= Math.abs(event.offsetX - press.x) > 5)) setLoop([press.time, timeOf(event)].sort((a, b) => a - b));
};
$("view").onpointerup = (event) => {
  if (!press) return;
  if (!press.dragged) {
    if (player.loop && clamp(press.time, ...player.loop) !== press.time) setLoop(null);
    select(timeline.noteAt(press.time, timeline.plot.yAt(event.offsetY)));
  }
  player.seek(press.dragged && player.loop ? player.loop[0] : press.time);
  press = null;
};
$("view").onpointercancel = () => { press = null; };
$("view").onwheel = (event) => {
  const sideways = Math.abs(event.deltaX) > Math.abs(event.deltaY);
  if (sideways) timeline.show(timeline.start + (event.deltaX / timeline.plot.width) * timeline.span);
  else if (event.ctrlKey || event.metaKey) timeline.zoom(Math.exp(clamp(event.deltaY, -40, 40) / 100), timeOf(event));
  else return;
  event.preventDefault();
};

const KEYS = {
  " ": () => player.toggle(),
  ArrowLeft: () => player.seek(player.time - timeline.span / 20),
  ArrowRight: () => player.seek(player.time + timeline.span / 20),
  Home: () => player.seek(0),
  Escape: () => setLoop(null),
  "+": () => timeline.zoom(0.5),
  "=": () => timeline.zoom(0.5),
  "-": () => timeline.zoom(2),
  "[": () => setLoop([player.time, player.loop?.[1] ?? data.duration]),
  "]": () => setLoop([player.loop?.[0] ?? 0, player.time]),
  n: () => step(1),
  p: () => step(-1),
};
// Space plays wherever the focus is; Enter presses the focused button.
addEventListener("keydown", (event) => {
  const sliding = event.target.type === "range" && /^(Arrow|Home)/.test(event.key);
  const action = KEYS[event.key] ?? KEYS[event.key.toLowerCase()];
  if (!action || sliding || event.target.tagName === "SELECT" || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  action();
});
addEventListener("keyup", (event) => event.key === " " && event.preventDefault());

let shown = 0;
(function follow() {
  requestAnimationFrame(follow);
  if (player.time === shown || !timeline.plot) return;
  shown = player.time;
  $("time").textContent = clock(shown, 1);
  if (shown < timeline.start || shown > timeline.start + timeline.span) timeline.show(shown - timeline.span / 20);
  else timeline.cursor();
})();
addPanels(data.panels);
document.body.dataset.ready = "true";
