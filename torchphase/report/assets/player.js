// One transport for the stems, the recording and a synthesiser of the notes.
const LOOKAHEAD = 0.25;

class Player {
  // `missing` is called if the stems are not beside the page.
  constructor(data, stems, score, missing) {
    Object.assign(this, { data, stems, score, loop: null, playing: false, speed: 1, mixture: !stems.length, synth: null });
    const alone = () => {
      if (this.source instanceof Whole) return;
      const { time } = this;
      this.source.run(false);
      Object.assign(this, { source: new Whole(this, data.recording), mixture: true });
      missing();
      this.seek(time);
    };
    this.source = data.segments ? new Stems(this, data.segments, alone) : new Whole(this, data.recording);
    setInterval(() => this.tick(), 20);
  }

  get time() { return this.source.time; }
  get context() { return (this.made ??= new AudioContext({ sampleRate: this.data.segments?.rate >= 8000 ? this.data.segments.rate : undefined })); }

  gain(stem) {
    if (this.mixture) return 0;
    return (this.stems.some((other) => other.solo) ? stem.solo : !stem.mute) ? stem.level : 0;
  }

  toggle(playing = !this.playing) {
    if (playing && this.time >= this.data.duration - 0.01) this.seek(0);
    if (playing) this.context.resume();
    this.playing = playing;
    $("play").textContent = playing ? "Pause" : "Play";
    this.update();
  }

  ended() {
    if (this.loop) this.seek(this.loop[0]);
    else this.toggle(false);
  }

  seek(time) {
    this.source.seek(clamp(time, 0, this.data.duration));
    this.update();
  }

  update() {
    this.source.run(this.playing);
    this.hearNotes(Boolean(this.synth));
  }

  tick() {
    if (!this.playing) return;
    this.source.tick();
    if (this.synth) this.schedule();
  }

  hearNotes(on) {
    this.synth?.bus.disconnect();
    this.synth = on ? { bus: new GainNode(this.context, { gain: 0.07 }), until: null } : null;
    this.synth?.bus.connect(this.context.destination);
  }

  schedule() {
    const [now, end, { context }] = [this.time, this.time + LOOKAHEAD, this];
    if (end < this.synth.until - 0.04) this.hearNotes(true); // a loop has gone back
    const { bus, until } = this.synth;
    for (const { onset, offset, pitch } of this.score.notes) {
      if (onset >= end || offset <= now || (until !== null && onset < until)) continue;
      const [start, stop] = [onset, offset].map((time) => context.currentTime + Math.max(0, time - now) / this.speed);
      const tone = new OscillatorNode(context, { type: "triangle", frequency: Math.min(440 * 2 ** ((pitch - 69) / 12), context.sampleRate / 2) });
      const envelope = new GainNode(context, { gain: 0 });
      envelope.gain.setTargetAtTime(1, start, 0.005).setTargetAtTime(0, stop, 0.015);
      tone.connect(envelope).connect(bus);
      tone.start(start);
      tone.stop(stop + 0.1);
    }
    this.synth.until = Math.max(end, until);
  }
}
