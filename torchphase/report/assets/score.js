// The notes, what is selected of them, and their corrections. A note is never changed in place, so
// that undoing is going back to an earlier list.
const SHORTEST_NOTE = 0.03;

class Score {
  constructor(columns) {
    const { parts = [], saved = [], ...values } = columns ?? {};
    const notes = Array.from(values.onset ?? [], (_, i) => Object.fromEntries(Object.entries(values).map(([key, column]) => [key, column[i]])));
    Object.assign(this, { parts, saved, notes, stored: notes, selected: new Set(), past: [], future: [], changed: () => {} });
  }

  select(notes) {
    this.selected = new Set(notes);
    this.changed();
  }

  remember() {
    this.past.push([this.notes, this.selected]);
    this.future = [];
  }

  // Each of `from` becomes the notes that `change` gives for it, which are then selected and certain.
  apply(change, [notes, selected] = [this.notes, this.selected], added = []) {
    const made = [...[...selected].flatMap(change), ...added].map((note) => ({ ...note, doubtful: 0, confidence: 1 }));
    this.notes = [...notes.filter((note) => !selected.has(note)), ...made].sort((a, b) => a.onset - b.onset || a.pitch - b.pitch);
    this.select(made);
  }

  edit(change) {
    if (!this.selected.size) return;
    this.remember();
    this.apply(change);
  }

  // At the tuning of the other notes, from which all names are counted.
  add(time, named, part, duration) {
    const tuning = this.notes.map((note) => note.pitch - note.named).sort((a, b) => a - b)[this.notes.length >> 1] ?? 0;
    const onset = clamp(time, 0, duration - SHORTEST_NOTE);
    this.remember();
    this.apply(() => [], [this.notes, new Set()], [{ onset, offset: Math.min(onset + 0.5, duration), pitch: named + tuning, named, part, velocity: 80, shift: 0, gain: 0 }]);
  }

  // `start` and `end` are seconds for the note's two ends. What was measured holds at one pitch only.
  static moved(note, start, end, semitones, duration) {
    const onset = clamp(note.onset + start, Math.min(note.onset, 0), (end ? duration : note.offset) - SHORTEST_NOTE);
    const offset = Math.max(start === end ? onset + note.offset - note.onset : note.offset + end, onset + SHORTEST_NOTE);
    const step = clamp(note.named + semitones, 1, 126) - note.named;
    return { ...note, onset, offset, pitch: note.pitch + step, named: note.named + step, cents: step ? undefined : note.cents };
  }

  // At that time, or else in the middle.
  split(time) {
    this.edit((note) => {
      const at = time > note.onset + SHORTEST_NOTE && time < note.offset - SHORTEST_NOTE ? time : (note.onset + note.offset) / 2;
      return at - note.onset < SHORTEST_NOTE / 2 ? note : [{ ...note, offset: at }, { ...note, onset: at }];
    });
  }

  travel(from, to) {
    if (!from.length) return;
    to.push([this.notes, this.selected]);
    [this.notes, this.selected] = from.pop();
    this.changed();
  }

  // A notes table. An apostrophe keeps a spreadsheet from running a name, and torchphase takes it off.
  table() {
    const text = (name) => `"${name.replace(/^(?='*[=+\-@\t\r])/, "'").replaceAll('"', '""')}"`;
    const row = (note) => [
      ...[note.onset, note.offset, note.pitch].map((value) => +value.toFixed(4)),
      noteName(note.named).replace("♯", "#").replace("♭", "b"),
      text(this.parts[note.part]),
      ...this.saved.map((key) => +note[key].toFixed(4)),
    ];
    return [["onset", "offset", "pitch", "name", "part", ...this.saved], ...this.notes.map(row)].map((cells) => `${cells.join(",")}\n`).join("");
  }
}
