// The controls: buttons, pointer and keys.
const data = await unpacked(JSON.parse($("data").textContent));
const score = new Score(data.notes);
const stems = [...document.querySelectorAll(".stem")].map((row) => {
  const part = score.parts.indexOf(row.querySelector(".name").textContent);
  if (part >= 0) row.style.setProperty("--colour", colour(part));
  return { row, part, index: +row.dataset.index, solo: false, mute: false, level: 1 };
});
const player = new Player(data, stems, score, () => {
  $("alone").hidden = false;
  for (const control of document.querySelectorAll(".stem button, .stem input, #mixture")) control.disabled = true;
  remix(true);
});
const timeline = new Timeline($("view"), data, player, score);
const editor = data.notes && new Editor(score, timeline, player, data);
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

const signed = (cents) => `${Math.round(cents) < 0 ? "−" : "+"}${Math.abs(Math.round(cents))}`;

function describe(note) {
  const facts = [`${noteName(note.named)}, ${score.parts[note.part]}`, `${note.onset.toFixed(2)} to ${note.offset.toFixed(2)} s`];
  const cents = note.cents ?? 100 * (note.pitch - note.named);
  if (note.cents !== undefined || cents) facts.push(`${signed(cents)} cents at A = 440 Hz`);
  if (note.cents !== undefined) {
    facts.push(`${signed(cents - data.intonation.tuning)} at the ensemble's A = ${data.intonation.hertz.toFixed(1)} Hz`, `${note.level.toFixed(0)} dBFS`);
    facts.push(note.vibrato_rate ? `vibrato of ±${note.vibrato_depth.toFixed(0)} cents at ${note.vibrato_rate.toFixed(1)} Hz` : "no vibrato");
  }
  return [...facts, ...(note.doubtful ? ["doubtful"] : [])].join(" · ");
}

score.changed = () => {
  const [first, ...others] = score.selected;
  $("note").textContent = others.length ? `${others.length + 1} notes` : first ? describe(first) : "Click a note for its figures.";
  editor.show();
  timeline.draw();
};

function step(by, more) {
  const { notes, selected } = score;
  const note = notes[clamp(notes.indexOf([...selected].at(-1)) + by, 0, notes.length - 1)];
  if (!note) return;
  score.select([...(more ? [...selected].filter((one) => one !== note) : []), note]);
  player.seek(note.onset);
}

for (const stem of stems) {
  for (const key of ["solo", "mute"]) {
    stem.row.querySelector(`.${key}`).onclick = (event) => { stem[key] = pressed(event.target); remix(false); };
  }
  stem.row.querySelector("input").oninput = (event) => { stem.level = +event.target.value; remix(false); };
}
if ($("mixture")) $("mixture").onclick = () => remix(!player.mixture);
if ($("synth")) $("synth").onclick = (event) => player.hearNotes(pressed(event.target));
$("play").onclick = () => player.toggle();
$("speed").onchange = (event) => {
  const { time } = player;
  player.speed = +event.target.value;
  player.seek(time);
  event.target.blur();
};
for (const place of document.querySelectorAll("[data-time]")) {
  place.onclick = () => {
    const time = +place.dataset.time;
    score.select(score.notes.filter((note) => Math.abs(note.onset - time) < 0.002 && score.parts[note.part] === place.closest("tr").cells[0].textContent));
    player.seek(time);
    $("view").scrollIntoView({ block: "center" });
  };
}
$("unloop").onclick = () => setLoop(null);
$("in").onclick = () => timeline.zoom(0.5);
$("out").onclick = () => timeline.zoom(2);
$("pan").oninput = (event) => timeline.show(event.target.value * (data.duration - timeline.span));

const timeOf = (event) => clamp(timeline.plot.xAt(event.offsetX), 0, data.duration);
let press = null;
$("view").onpointerdown = (event) => {
  if (editor?.on) editor.press(event);
  else press = { x: event.offsetX, time: timeOf(event), dragged: false };
  $("view").setPointerCapture(event.pointerId);
};
$("view").onpointermove = (event) => {
  editor?.move(event);
  if (press && (press.dragged ||= Math.abs(event.offsetX - press.x) > 5)) setLoop([press.time, timeOf(event)].sort((a, b) => a - b));
};
$("view").onpointerup = (event) => {
  if (!press) return editor?.release();
  if (!press.dragged) {
    if (player.loop && clamp(press.time, ...player.loop) !== press.time) setLoop(null);
    if (editor) score.select([timeline.noteAt(event)].filter(Boolean));
  }
  player.seek(press.dragged && player.loop ? player.loop[0] : press.time);
  press = null;
};
$("view").onpointercancel = () => { press = null; editor?.release(); };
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
  "Shift+n": () => step(1, true),
  "Shift+p": () => step(-1, true),
  d: () => editor?.nextDoubtful(),
  e: () => editor?.toggle(),
};
// Space plays wherever the focus is; Enter presses the focused button.
addEventListener("keydown", (event) => {
  const sliding = event.target.type === "range" && /^(Arrow|Home)/.test(event.key);
  const [name, control] = [event.key.length > 1 ? event.key : event.key.toLowerCase(), event.ctrlKey || event.metaKey];
  const key = `${control ? "Control+" : ""}${event.shiftKey && /^([a-z]|Arrow.*)$/.test(name) ? "Shift+" : ""}${name}`;
  const action = editor?.action(key, event.target) ?? KEYS[key];
  if (!action || sliding || event.target.tagName === "SELECT" || event.altKey) return;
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
if (data.intonation) addChoice($("tunings"), data.intonation.panels, "Show: ");
if (editor) score.changed();
document.body.dataset.ready = "true";
