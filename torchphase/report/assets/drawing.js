// What the timeline and the panels share: unpacking, colours, canvases and axes.
const $ = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const COLOURS = ["#2f9bea", "#f0821e", "#1fb583", "#e06fb0", "#c9b018", "#9b7cf2", "#ee5a52", "#58c4cf"];
const colour = (index) => COLOURS[index % COLOURS.length];
const themed = (name) => getComputedStyle(document.body).getPropertyValue(name);
const MAGMA = [[0, 0, 4], [59, 15, 112], [140, 41, 129], [222, 73, 104], [254, 159, 109], [252, 253, 191]];
const GREYS = [[10, 12, 17], [62, 68, 80], [150, 157, 168], [250, 250, 250]];

function bytes(base64) {
  const text = atob(base64);
  const array = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) array[i] = text.charCodeAt(i);
  return array;
}

async function unpacked(value) {
  if (value?.packed) {
    const stream = new Blob([bytes(value.data)]).stream().pipeThrough(new DecompressionStream("deflate"));
    const buffer = await new Response(stream).arrayBuffer();
    return new { uint8: Uint8Array, float32: Float32Array, float64: Float64Array }[value.packed](buffer);
  }
  if (value && typeof value === "object") for (const key in value) value[key] = await unpacked(value[key]);
  return value;
}

// An image of columns × rows, from each cell's share of the colour scale.
function painted(columns, rows, scale, share) {
  const image = new ImageData(columns, rows);
  for (let column = 0; column < columns; column++) {
    for (let row = 0; row < rows; row++) {
      const place = clamp(share(column * rows + row), 0, 0.9999) * (scale.length - 1);
      const [low, high] = [scale[Math.floor(place)], scale[Math.floor(place) + 1]];
      const pixel = 4 * ((rows - 1 - row) * columns + column);
      for (let c = 0; c < 3; c++) image.data[pixel + c] = low[c] + (high[c] - low[c]) * (place % 1);
      image.data[pixel + 3] = 255;
    }
  }
  const canvas = new OffscreenCanvas(columns, rows);
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

// About `count` values at a round step.
function ticks(low, high, count) {
  const rough = (high - low) / Math.max(count, 1);
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((factor) => factor * unit >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 || 0 }, (_, i) => +((first + i) * step).toPrecision(10));
}

// A cleared canvas with two axes. Drawing is then clipped to the area between them.
class Plot {
  constructor(canvas, xRange, yRange, left, bottom) {
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = "11px system-ui, sans-serif";
    Object.assign(this, { pen, xRange, yRange, left, top: 6, width: width - left - 8, height: height - bottom - 6 });
  }
  x(value) { return this.left + (this.width * (value - this.xRange[0])) / (this.xRange[1] - this.xRange[0]); }
  y(value) { return this.top + (this.height * (this.yRange[1] - value)) / (this.yRange[1] - this.yRange[0]); }
  xAt(pixel) { return this.xRange[0] + ((pixel - this.left) / this.width) * (this.xRange[1] - this.xRange[0]); }
  yAt(pixel) { return this.yRange[1] - ((pixel - this.top) / this.height) * (this.yRange[1] - this.yRange[0]); }

  axes(xTicks, yTicks, xText, yText) {
    const { pen, left, top, width, height } = this;
    const [line, soft] = [themed("--line"), themed("--soft")];
    pen.fillStyle = line;
    for (const value of xTicks) pen.fillRect(this.x(value), top, 1, height + 4);
    for (const value of yTicks) pen.fillRect(left - 4, this.y(value), width + 4, 1);
    Object.assign(pen, { fillStyle: soft, textAlign: "center" });
    for (const value of xTicks) pen.fillText(xText(value), Math.min(this.x(value), left + width - 8), top + height + 15);
    pen.textAlign = "right";
    for (const value of yTicks) pen.fillText(yText(value), left - 6, this.y(value) + 4);
    pen.textAlign = "left";
    pen.beginPath();
    pen.rect(left, top, width, height);
    pen.clip();
  }

  // The line breaks at NaN, and where `breaks` says so.
  line(xs, ys, style, breaks = () => false) {
    let down = false;
    this.pen.beginPath();
    for (let i = 0; i < xs.length; i++) {
      const finite = Number.isFinite(ys[i]);
      if (finite) this.pen[down && !breaks(i) ? "lineTo" : "moveTo"](this.x(xs[i]), this.y(ys[i]));
      down = finite;
    }
    this.pen.strokeStyle = style;
    this.pen.stroke();
  }
}

function keepDrawn(canvas, draw) {
  new ResizeObserver(draw).observe(canvas);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", draw);
}
