// One transport for the recording, the stems and a synthesiser of the notes.
// A page that was opened from a file may play its neighbours but not read them, so each stem is
// an audio element. The recording is the clock, and the stems are steered to it.
const DRIFT = { ignored: 0.006, jumped: 0.15 }; // seconds
const LOOKAHEAD = 0.25;

class Player {
  constructor(data, stems) {
    const { type, data: audio } = data.recording;
    this.recording = new Audio(URL.createObjectURL(new Blob([bytes(audio)], { type })));
    this.recording.id = "recording";
    document.body.append(this.recording);
    Object.assign(this, { stems, notes: data.notes, duration: data.duration, loop: null, playing: false });
    this.mixture = $("mixture")?.ariaPressed !== "false";
    this.synth = null;
    this.recording.onended = () => (this.loop ? this.seek(this.loop[0]) : this.toggle(false));
    setInterval(() => this.steer(), 25);
  }

  get time() { return this.recording.currentTime; }

  gain(stem) {
    if (this.mixture) return 0;
    return (this.stems.some((other) => other.solo) ? stem.solo : !stem.mute) ? stem.level : 0;
  }

  toggle(playing = !this.playing) {
    if (playing && this.recording.ended) this.seek(0);
    this.playing = playing;
    $("play").textContent = playing ? "Pause" : "Play";
    this.update();
  }

  seek(time) {
    this.recording.currentTime = clamp(time, 0, this.duration);
    for (const { audio } of this.stems) if (!audio.paused) audio.currentTime = this.time;
    this.update();
  }

  // Stems that are loaded run on in silence, so that a solo starts in time.
  update() {
    const run = (audio, wanted) => {
      if (!wanted) return audio.pause();
      if (audio.paused && audio !== this.recording) audio.currentTime = this.time;
      audio.play().catch(() => {}); // a pause came first, or the file is gone
    };
    this.recording.volume = this.mixture ? 1 : 0;
    run(this.recording, this.playing);
    for (const stem of this.stems) {
      stem.audio.volume = this.gain(stem);
      run(stem.audio, this.playing && (this.gain(stem) > 0 || stem.audio.preload === "auto"));
    }
    this.silence();
  }

  steer() {
    if (!this.playing || this.recording.seeking) return;
    if (this.loop && this.time >= this.loop[1]) return this.seek(this.loop[0]);
    for (const { audio } of this.stems) {
      if (audio.paused || audio.seeking) continue;
      const late = this.time - audio.currentTime;
      if (Math.abs(late) > DRIFT.jumped) audio.currentTime = this.time;
      audio.preservesPitch = false;
      audio.playbackRate = Math.abs(late) < DRIFT.ignored ? 1 : 1 + clamp(late, -0.005, 0.005);
    }
    if (this.synth) this.schedule();
  }

  hearNotes(on) {
    this.synth?.context.close();
    this.synth = on ? { context: new AudioContext() } : null;
    this.silence();
  }

  silence() {
    if (!this.synth) return;
    this.synth.bus?.disconnect();
    Object.assign(this.synth, { bus: new GainNode(this.synth.context, { gain: 0.07 }), until: null });
    this.synth.bus.connect(this.synth.context.destination);
  }

  schedule() {
    const { context, bus, until } = this.synth;
    const { onset, offset, pitch } = this.notes;
    const [now, end] = [this.time, this.time + LOOKAHEAD];
    for (let i = 0; i < onset.length; i++) {
      if (onset[i] >= end || offset[i] <= now || (until !== null && onset[i] < until)) continue;
      const [start, stop] = [onset[i], offset[i]].map((time) => context.currentTime + Math.max(0, time - now));
      const tone = new OscillatorNode(context, { type: "triangle", frequency: 440 * 2 ** ((pitch[i] - 69) / 12) });
      const envelope = new GainNode(context, { gain: 0 });
      envelope.gain.setTargetAtTime(1, start, 0.005).setTargetAtTime(0, stop, 0.015);
      tone.connect(envelope).connect(bus);
      tone.start(start);
      tone.stop(stop + 0.1);
    }
    this.synth.until = end;
  }
}
