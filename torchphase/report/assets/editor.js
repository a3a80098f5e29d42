// Correcting the notes on the timeline, by pointer, buttons and keys.
const EDGE_PIXELS = 6;

class Editor {
  constructor(score, timeline, player, data) {
    Object.assign(this, { score, timeline, player, data, on: false, drag: null });
    const nudge = (start, end, semitones) => () => {
      const step = clamp(timeline.span / 200, 0.005, 0.05);
      score.edit((note) => Score.moved(note, start * step, end * step, semitones, data.duration));
    };
    const [undo, redo] = [() => score.travel(score.past, score.future), () => score.travel(score.future, score.past)];
    const buttons = {
      up: nudge(0, 0, 1), down: nudge(0, 0, -1), undo, redo,
      split: () => score.split(player.time),
      add: () => this.add(player.time, [...score.selected][0]?.named ?? Math.round((timeline.pitches[0] + timeline.pitches[1]) / 2)),
      delete: () => score.edit(() => []),
      doubtful: () => this.nextDoubtful(),
      accept: () => score.edit((note) => note),
      save: () => this.save(),
    };
    for (const [id, action] of Object.entries(buttons)) $(id).onclick = action;
    $("correct").onclick = () => this.toggle();
    $("part").onchange = () => { this.give(+$("part").value); $("view").focus({ preventScroll: true }); };
    $("view").ondblclick = (event) => {
      const { time, pitch } = timeline.place(event);
      if (this.on && !timeline.noteAt(event)) this.add(time, Math.round(pitch));
    };
    this.keys = {
      ArrowUp: buttons.up, ArrowDown: buttons.down, ArrowLeft: nudge(-1, -1, 0), ArrowRight: nudge(1, 1, 0),
      "Shift+ArrowUp": nudge(0, 0, 12), "Shift+ArrowDown": nudge(0, 0, -12),
      "Shift+ArrowLeft": nudge(0, -1, 0), "Shift+ArrowRight": nudge(0, 1, 0), ",": nudge(-1, 0, 0), ".": nudge(1, 0, 0),
      s: buttons.split, a: buttons.add, Delete: buttons.delete, Backspace: buttons.delete, Enter: buttons.accept,
      "Control+z": undo, "Control+Shift+z": redo, "Control+y": redo, "Control+s": buttons.save,
      "Control+a": () => score.select(timeline.within(timeline.start, timeline.start + timeline.span, 0, 127)),
    };
    [...$("part").options].slice(0, 9).forEach((option, place) => { this.keys[place + 1] = () => this.give(+option.value); });
    addEventListener("beforeunload", (event) => score.notes !== score.stored && event.preventDefault());
  }

  toggle() {
    this.on = !this.on;
    $("correct").ariaPressed = String(this.on);
    $("editing").hidden = $("editing-keys").hidden = !this.on;
    $("view").classList.toggle("editing", this.on);
    $("view").focus({ preventScroll: true });
  }

  // Arrows seek, and Enter presses a button, unless they have notes to act on.
  action(key, target) {
    const idle = /Arrow|Enter/.test(key) && (!this.score.selected.size || (key === "Enter" && target.tagName === "BUTTON" && target.id !== "doubtful"));
    return this.on && !idle ? this.keys[key] : undefined;
  }

  show() {
    const { notes, selected, past, future } = this.score;
    const count = notes.filter((note) => note.doubtful).length;
    for (const id of ["up", "down", "split", "delete", "accept"]) $(id).disabled = !selected.size;
    [$("undo").disabled, $("redo").disabled, $("doubtful").disabled] = [!past.length, !future.length, !count];
    $("doubtful").textContent = `Next doubtful (${count})`;
    const parts = new Set([...selected].map((note) => note.part));
    if (parts.size) $("part").value = parts.size > 1 ? "" : [...parts][0];
  }

  give(part) { this.score.edit((note) => ({ ...note, part })); }
  add(time, named) { this.score.add(time, clamp(named, 1, 126), +($("part").value || $("part").options[0].value), this.data.duration); }

  nextDoubtful() {
    const { notes, selected } = this.score;
    const after = selected.size ? notes.findLastIndex((note) => selected.has(note)) : notes.findLastIndex((note) => note.onset < this.player.time);
    const next = notes.find((note, i) => i > after && note.doubtful) ?? notes.find((note) => note.doubtful);
    if (!next) return;
    this.score.select([next]);
    this.player.seek(next.onset);
  }

  save() {
    const href = URL.createObjectURL(new Blob([this.score.table()], { type: "text/csv" }));
    Object.assign(document.createElement("a"), { href, download: this.data.corrected }).click();
    this.score.stored = this.score.notes;
  }

  press(event) {
    const { score, timeline } = this;
    const from = timeline.place(event);
    const [note, more] = [timeline.noteAt(event), event.shiftKey || event.ctrlKey || event.metaKey];
    this.drag = { from, note, more, x: event.offsetX, y: event.offsetY, before: more ? [...score.selected] : [] };
    if (!note) return;
    if (more) score.select(score.selected.has(note) ? this.drag.before.filter((one) => one !== note) : [...score.selected, note]);
    else if (!score.selected.has(note)) score.select([note]);
    const [left, right] = [note.onset, note.offset].map((time) => timeline.plot.x(time));
    const edge = Math.min(EDGE_PIXELS * (event.pointerType === "touch" ? 2 : 1), (right - left) / 4);
    this.drag.ends = [event.offsetX < right - edge, event.offsetX > left + edge];
  }

  move(event) {
    const { score, timeline, drag } = this;
    if (!drag || (!drag.began && Math.hypot(event.offsetX - drag.x, event.offsetY - drag.y) < 4)) return;
    if (!drag.began && drag.note) score.remember();
    drag.began ??= [score.notes, score.selected];
    const { time, pitch } = timeline.place(event);
    if (drag.note) {
      const seconds = Math.abs(event.offsetX - drag.x) < 4 ? 0 : time - drag.from.time;
      const [[start, end], semitones] = [drag.ends, Math.round(pitch - drag.from.pitch)];
      score.apply((note) => Score.moved(note, start * seconds, end * seconds, start * end * semitones, this.data.duration), drag.began);
    } else {
      const ordered = (...pair) => pair.sort((a, b) => a - b);
      timeline.box = [...ordered(time, drag.from.time), ...ordered(pitch, drag.from.pitch)];
      score.select([...drag.before, ...timeline.within(...timeline.box)]);
    }
  }

  release() {
    const { drag } = this;
    this.drag = this.timeline.box = null;
    if (drag && !drag.began && !drag.more) {
      this.score.select(drag.note ? [drag.note] : []);
      this.player.seek(drag.from.time);
    }
    this.timeline.draw();
  }
}
