// The spectrogram of what is heard, under the notes and the pitch tracks, on one time axis.
const NAMES = ["C", "C♯", "D", "E♭", "E", "F", "F♯", "G", "A♭", "A", "B♭", "B"];
const noteName = (pitch) => NAMES[Math.round(pitch) % 12] + (Math.floor(Math.round(pitch) / 12) - 1);
const SHORTEST_VIEW = 0.25;
const FINGER_PIXELS = 16;

function clock(seconds, decimals) {
  const whole = +seconds.toFixed(decimals);
  return `${Math.floor(whole / 60)}:${(whole % 60).toFixed(decimals).padStart(decimals ? 3 + decimals : 2, "0")}`;
}

class Timeline {
  constructor(canvas, data, player, score) {
    Object.assign(this, { canvas, data, player, score, start: 0, span: data.duration, box: null });
    const { lowest, highest } = data.pictures;
    const [low, high] = data.notes ? extent([data.notes.pitch], 1e-6) : [lowest + 12, highest];
    this.pitches = [Math.min(low - 1, Math.max(lowest, low - 5)), Math.max(high + 1, Math.min(highest, high + 15))];
    this.mix();
    keepDrawn(canvas, () => this.draw());
  }

  // Adds up the powers of the stems that are heard.
  mix() {
    const { columns, rows, cells, levels, range } = this.data.pictures;
    const [size, { player }] = [columns * rows, this];
    const gains = [+player.mixture, ...player.stems.toSorted((a, b) => a.index - b.index).map((stem) => player.gain(stem) ** 2)];
    const powers = Float32Array.from({ length: levels + 1 }, (_, level) => level && 10 ** ((range * (level / levels - 1)) / 10));
    const total = new Float32Array(size);
    gains.forEach((gain, track) => {
      if (gain) for (let i = 0; i < size; i++) total[i] += gain * powers[cells[track * size + i]];
    });
    const scale = this.data.notes || this.data.tracks ? GREYS : MAGMA;
    this.picture = painted(columns, rows, scale, (i) => Math.max(0, 1 + (10 * Math.log10(total[i])) / range) ** 1.5);
  }

  show(start, span = this.span) {
    const { duration } = this.data;
    this.span = clamp(span, Math.min(SHORTEST_VIEW, duration), duration);
    this.start = clamp(start, 0, duration - this.span);
    Object.assign($("pan"), { disabled: this.span === duration, value: this.start / (duration - this.span) || 0 });
    this.draw();
  }

  zoom(factor, time = clamp(this.player.time, this.start, this.start + this.span)) {
    const span = Math.max(this.span * factor, SHORTEST_VIEW);
    this.show(time - ((time - this.start) * span) / this.span, span);
  }

  place({ offsetX, offsetY }) { return { time: this.plot.xAt(offsetX), pitch: this.plot.yAt(offsetY) }; }

  // The notes that reach into a box, but for those of parts that are not heard.
  within(start, end, low, high) {
    return this.score.notes.filter((note) => note.onset <= end && note.offset >= start && note.named >= low && note.named <= high && this.isHeard(note));
  }

  noteAt(event) {
    const { time, pitch } = this.place(event);
    const reach = Math.max(0.8, event.pointerType === "touch" ? FINGER_PIXELS / (this.plot.y(0) - this.plot.y(1)) : 0);
    const distance = (note) => Math.abs(note.named - pitch) - 0.01 * this.score.selected.has(note);
    return this.within(time, time, pitch - reach, pitch + reach).sort((a, b) => distance(a) - distance(b))[0];
  }

  isHeard(note) {
    const stem = this.player.stems.find((one) => one.part === note.part);
    return !stem || this.player.mixture || this.player.gain(stem) > 0;
  }

  draw() {
    const { notes, tracks, duration, pictures } = this.data;
    const [start, end] = [this.start, this.start + this.span];
    const plot = (this.plot = new Plot(this.canvas, [start, end], this.pitches, 32, 20));
    const { pen } = plot;
    const times = ticks(start, end, plot.width / 90);
    const decimals = clamp(Math.ceil(-Math.log10(times[1] - times[0] || 1) - 1e-6), 0, 3);
    const octaves = Array.from({ length: 11 }, (_, i) => 12 * i).filter((c) => c >= this.pitches[0] && c <= this.pitches[1]);
    plot.axes(times, octaves, (time) => clock(time, decimals), noteName);
    pen.fillStyle = `rgb(${GREYS[0]})`;
    pen.fillRect(plot.left, plot.top, plot.width, plot.height);
    const half = (pictures.highest - pictures.lowest) / pictures.rows / 2;
    const [top, bottom] = [plot.y(pictures.highest - half), plot.y(pictures.lowest - half)];
    const perSecond = pictures.columns / duration;
    pen.drawImage(this.picture, start * perSecond, 0, this.span * perSecond, pictures.rows, plot.left, top, plot.width, bottom - top);

    const height = plot.y(0) - plot.y(1);
    for (const note of this.score.notes) {
      if (note.onset > end || note.offset < start) continue;
      const box = [plot.x(note.onset), plot.y(note.named + 0.5), Math.max(1, plot.x(note.offset) - plot.x(note.onset) - 1), height];
      pen.globalAlpha = this.isHeard(note) ? 0.75 : 0.15;
      pen.fillStyle = colour(note.part);
      pen.fillRect(...box);
      pen.globalAlpha = Math.min(1, pen.globalAlpha * 1.4);
      Object.assign(pen, { strokeStyle: "#000", lineWidth: 3, lineJoin: "round" });
      if (box[2] > 26) for (const way of ["strokeText", "fillText"]) pen[way](noteName(note.named) + (note.doubtful ? "?" : ""), box[0] + 1, box[1] - 2);
      const chosen = this.score.selected.has(note);
      Object.assign(pen, { globalAlpha: 1, strokeStyle: chosen ? "#fff" : "#ffd23f", lineWidth: chosen ? 2 : 1.5 });
      pen.setLineDash(chosen ? [] : [3, 2]);
      if (chosen || note.doubtful) pen.strokeRect(...box);
      pen.setLineDash([]);
    }
    if (this.box) {
      const [left, right, low, high] = this.box;
      pen.fillStyle = "#ffffff30";
      pen.fillRect(plot.x(left), plot.y(high), plot.x(right) - plot.x(left), plot.y(low) - plot.y(high));
    }
    if (tracks && this.span < 600) {
      const { time, pitch } = tracks;
      pen.lineWidth = 1;
      const apart = (i) => !(time[i] > time[i - 1] && time[i] < time[i - 1] + 0.12) || time[i] < start || time[i - 1] > end;
      plot.line(time, pitch, notes ? "#fff" : colour(1), apart);
    }
    const { loop } = this.player;
    pen.fillStyle = "#6db3f740";
    if (loop) pen.fillRect(plot.x(loop[0]), plot.top, plot.x(loop[1]) - plot.x(loop[0]), plot.height);
    this.still = new OffscreenCanvas(this.canvas.width || 1, this.canvas.height || 1);
    if (this.canvas.width) this.still.getContext("2d").drawImage(this.canvas, 0, 0);
    this.cursor();
  }

  cursor() {
    const { pen, top, height } = this.plot;
    pen.drawImage(this.still, 0, 0, this.still.width / devicePixelRatio, this.still.height / devicePixelRatio);
    pen.fillStyle = "#ff5a4f";
    pen.fillRect(this.plot.x(this.player.time) - 1, top, 2, height);
  }
}
