// What the player sounds through: the stems on one Web Audio clock, or else the embedded recording.
// Both have time, seek(time), run(playing) and tick().
const GRAIN = 0.03; // seconds from one grain to the next; each lasts twice that
const SEARCH = 0.008; // seconds either way in which a grain may start, at another speed
const AHEAD = 0.18;
const KEPT_SEGMENTS = 4;

class Whole {
  constructor(player, { type, data }) {
    this.player = player;
    this.audio = Object.assign(new Audio(URL.createObjectURL(new Blob([bytes(data)], { type }))), { id: "recording" });
    this.audio.onended = () => player.ended();
    document.body.append(this.audio);
  }
  get time() { return this.audio.currentTime; }
  seek(time) { this.audio.currentTime = time; }
  run(playing) {
    this.audio.playbackRate = this.player.speed;
    if (playing) this.audio.play().catch(() => {}); // a pause came first
    else this.audio.pause();
  }
  tick() {
    const { loop } = this.player;
    if (loop && this.time >= loop[1]) this.seek(loop[0]);
  }
}

// The stems are added sample by sample, so they cannot drift. The sum is played as overlapping
// grains, which at another speed start where they continue the last best (Verhelst and Roelands, 1993).
class Stems {
  constructor(player, layout, missing) {
    Object.assign(this, layout, { player, missing, segments: new Map(), queue: [], position: 0, previous: null });
    this.hop = Math.round(GRAIN * this.rate);
    this.window = Float32Array.from({ length: 2 * this.hop }, (_, i) => Math.sin((Math.PI * i) / (2 * this.hop)) ** 2);
    window.receive = async (number, length, files) => {
      const decoder = new OfflineAudioContext(1, 1, this.rate);
      try {
        if (length !== this.length || files.length !== player.stems.length) throw new Error("another recording");
        const stems = await Promise.all(files.map((file) => file && decoder.decodeAudioData(bytes(file).buffer)));
        if (this.segments.has(number)) this.segments.set(number, stems);
      } catch { missing(); }
    };
    this.segment(0);
  }

  // Its stems, or null while they load. The one that was asked for least recently goes.
  segment(number) {
    const [known, stems] = [this.segments.has(number), this.segments.get(number) ?? null];
    this.segments.delete(number);
    this.segments.set(number, stems);
    if (this.segments.size > KEPT_SEGMENTS) this.segments.delete(this.segments.keys().next().value);
    if (!known) {
      const script = Object.assign(document.createElement("script"), { src: `report_audio/${number}.js`, onerror: this.missing });
      script.onload = () => script.remove();
      document.head.append(script);
    }
    return stems;
  }

  // The mix of so many samples in each channel, or null.
  read(start, count) {
    const mix = Array.from({ length: this.channels }, () => new Float32Array(count));
    for (let at = Math.max(start, 0), end = Math.min(start + count, this.length); at < end; ) {
      const number = Math.floor(at / this.size);
      const [stems, first, stop] = [this.segment(number), number * this.size, Math.min(end, (number + 1) * this.size)];
      if (!stems) return null;
      for (const stem of this.player.stems) {
        const gain = this.scale * (this.player.mixture ? 1 : this.player.gain(stem));
        if (gain && stems[stem.index]) mix.forEach((sum, channel) => {
          const samples = stems[stem.index].getChannelData(channel);
          for (let i = at; i < stop; i++) sum[i - start] += gain * samples[i - first];
        });
      }
      at = stop;
    }
    return mix;
  }

  get time() {
    const now = this.queue.length && this.player.context.currentTime;
    const grain = this.queue.findLast(({ when }) => when <= now);
    const sample = grain ? grain.position + Math.min(now - grain.when, GRAIN) * this.rate * this.player.speed : this.queue[0]?.position;
    return clamp(sample ?? this.position, 0, this.length) / this.rate;
  }

  seek(time) {
    for (const { node } of this.queue) node.stop();
    Object.assign(this, { queue: [], position: time * this.rate, previous: null, next: 0 });
    this.segment(Math.floor(Math.min(this.position, this.length - 1) / this.size));
  }

  run(playing) { if (!playing) this.seek(this.time); }

  tick() {
    const { player, hop, rate } = this;
    const { context, loop } = player;
    const now = Math.round(context.currentTime * rate);
    this.queue = this.queue.filter(({ when }) => when > context.currentTime - 3 * GRAIN);
    if (!(this.next > now)) this.next = now + hop;
    while (this.next < now + AHEAD * rate) {
      if (loop && this.position >= Math.min(loop[1] * rate, this.length)) Object.assign(this, { position: loop[0] * rate, previous: null });
      if (this.position >= this.length + hop) return this.queue.length || player.ended();
      const start = this.startOfGrain();
      const mix = start === null ? null : this.read(start, 2 * hop);
      if (!mix) return;
      const buffer = context.createBuffer(this.channels, 2 * hop, rate);
      mix.forEach((samples, channel) => buffer.copyToChannel(samples.map((value, i) => value * this.window[i]), channel));
      const node = new AudioBufferSourceNode(context, { buffer });
      node.connect(context.destination);
      node.start(this.next / rate);
      this.queue.push({ node, when: this.next / rate, position: this.position });
      Object.assign(this, { previous: start, position: this.position + hop * player.speed, next: this.next + hop });
    }
    const coming = this.position + this.size / 2;
    const wraps = loop && coming >= loop[1] * rate;
    for (const sample of [wraps ? loop[0] * rate : coming, Math.min(coming, wraps ? loop[1] * rate : coming)]) {
      if (sample < this.length) this.segment(Math.floor(sample / this.size));
    }
  }

  startOfGrain() {
    const [nominal, { hop, previous }] = [Math.round(this.position), this];
    if (previous === null) return nominal;
    if (this.player.speed === 1) return previous + hop;
    const [reach, stride] = [Math.round(SEARCH * this.rate), Math.ceil(this.rate / 12000)];
    const [natural, around] = [this.read(previous + hop, hop)?.[0], this.read(nominal - reach, hop + 2 * reach)?.[0]];
    if (!natural || !around) return null;
    let [best, highest] = [reach, 0];
    for (let shift = 0; shift <= 2 * reach; shift++) {
      let [product, energy] = [0, 1e-12];
      for (let i = 0; i < hop; i += stride) {
        product += natural[i] * around[shift + i];
        energy += around[shift + i] ** 2;
      }
      if (product / Math.sqrt(energy) > highest) [best, highest] = [shift, product / Math.sqrt(energy)];
    }
    return nominal - reach + best;
  }
}
