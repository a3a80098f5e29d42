// A model's own figures: curves, and heatmaps with curves over them.
const [MOST_LABELS, SHOWN_PANELS] = [8, 4];
const short = (value) => String(+value.toPrecision(4));

function extent(arrays, margin) {
  let [low, high] = [Infinity, -Infinity];
  for (const values of arrays) {
    for (const value of values) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  if (low > high) return [0, 1];
  const room = (high - low) * margin || Math.abs(low) * 0.1 || 1;
  return [low - room, high + room];
}

const add = (parent, tag, textContent = "") => parent.appendChild(Object.assign(document.createElement(tag), { textContent }));

// Of many panels, the later ones fold into a list that shows one at a time.
function addPanels(panels) {
  const shown = panels.length > SHOWN_PANELS + 2 ? SHOWN_PANELS : panels.length;
  for (const panel of panels.slice(0, shown)) addPanel($("panels"), panel);
  if (shown < panels.length) addChoice($("panels"), panels.slice(shown), `${panels.length - shown} more: `);
}

function addChoice(parent, panels, label) {
  const list = add(add(add(parent, "p"), "label", label), "select");
  const place = add(parent, "div");
  for (const panel of panels) add(list, "option", panel.title);
  list.onchange = () => {
    place.replaceChildren();
    addPanel(place, panels[list.selectedIndex]);
  };
  list.onchange();
}

function addPanel(place, panel) {
  const { image, spans = [] } = panel;
  const series = panel.series.map((one) => (panel.log ? { ...one, y: one.y.map(Math.log10) } : one));
  const labels = [...new Set([...series.map((one) => one.label), ...spans.map((span) => span[2])])];
  add(place, "h2", panel.title);
  const legend = add(place, "p");
  const canvas = Object.assign(add(place, "canvas"), { role: "img", ariaLabel: panel.title });
  legend.className = "legend";
  if (labels.length > 1 || image) {
    labels.slice(0, MOST_LABELS).forEach((label, i) => label && add(legend, "span", label).style.setProperty("--colour", colour(i)));
    if (labels.length > MOST_LABELS) legend.append(`and ${labels.length - MOST_LABELS} more `);
  }
  if (image) legend.append(`From dark to bright: ${panel.limits.map(short).join(" to ")} ${panel.unit}`);
  const bars = series.some((one) => one.style === "bars");
  const xRange = panel.xRange ?? extent(series.map((one) => one.x), bars ? 0.06 : 0.005);
  const yRange = panel.yRange ?? extent([...series.map((one) => one.y), panel.covers ?? (bars && !panel.log ? [0] : [])], 0.05);
  const picture = image && painted(image.columns, image.rows, series.length ? GREYS : MAGMA, (i) => image.cells[i] / 252);

  keepDrawn(canvas, () => {
    if (!canvas.isConnected) return;
    const plot = new Plot(canvas, xRange, yRange, 62, 34);
    const { pen, left, top, width, height } = plot;
    Object.assign(pen, { fillStyle: themed("--soft"), textAlign: "center" });
    pen.fillText(panel.x, left + width / 2, top + height + 30);
    pen.rotate(-Math.PI / 2);
    pen.fillText(panel.y, -top - height / 2, 10);
    pen.rotate(Math.PI / 2);
    plot.axes(ticks(...xRange, width / 80), ticks(...yRange, 5), short, (y) => short(panel.log ? +(10 ** y).toPrecision(2) : y));
    if (picture) pen.drawImage(picture, left, top, width, height);
    for (const [start, end, label] of spans) {
      pen.fillStyle = `${colour(labels.indexOf(label))}30`;
      pen.fillRect(plot.x(start), top, plot.x(end) - plot.x(start), height);
    }
    pen.lineWidth = 1.5;
    for (const { label, style, x, y } of series) {
      pen.fillStyle = colour(labels.indexOf(label));
      const size = style === "bars" ? clamp((0.6 * width) / x.length, 1, 30) : x.length > 200 ? 2 : 4;
      const base = plot.y(panel.log ? yRange[0] : 0);
      if (style === "line") plot.line(x, y, pen.fillStyle);
      else if (style === "bars") x.forEach((at, i) => pen.fillRect(plot.x(at) - size / 2, base, size, plot.y(y[i]) - base));
      else x.forEach((at, i) => pen.fillRect(plot.x(at) - size / 2, plot.y(y[i]) - size / 2, size, size));
    }
  });
}
