// Charts over time or frequency.

function along(axis, x) {
  return axis.isDate ? Array.from(x, (ms) => new Date(ms).toISOString().slice(0, -1)) : Array.from(x);
}

// An even sample, with the extremes that lie between its points.
function merged(x, y, extremes) {
  const pairs = Array.from(x, (at, i) => [at, y[i]]);
  if (!extremes) return [pairs.map(([at]) => at), pairs.map(([, value]) => value)];
  extremes.x.forEach((at, i) => pairs.push([at, extremes.y[i]]));
  pairs.sort(([a], [b]) => a - b);
  return merged(pairs.map(([at]) => at), pairs.map(([, value]) => value));
}

function bandTrace(x, low, high, more) {
  const known = x.map((_, i) => i).filter((i) => Number.isFinite(low[i] + high[i])), back = [...known].reverse();
  return {
    x: [...known, ...back].map((i) => x[i]),
    y: [...known.map((i) => low[i]), ...back.map((i) => high[i])],
    ...{ mode: "none", fill: "toself", fillcolor: SHADE, hoverinfo: "skip", name: "95 % band", ...more },
  };
}

function dotsTrace(x, y, name, colour, more) {
  return { x, y, name, mode: "markers", marker: { color: colour, size: x.length < 120 ? 6 : 3 }, ...more };
}

function timeLayout(axis, label, limits = []) {
  const shapes = limits.map((y) => (
    { type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { color: RED, dash: "dash", width: 1.5 } }
  ));
  if (axis.forecast !== null) {
    const [x0, x1] = along(axis, [axis.forecast, axis.x.at(-1)]);
    shapes.push({ type: "rect", x0, x1, yref: "paper", y0: 0, y1: 1, fillcolor: "rgba(0,0,0,0.08)", line: { width: 0 } });
  }
  const xaxis = axisOf(axis.label, axis.isDate ? { type: "date" } : { exponentformat: "none" });
  return { xaxis, yaxis: axisOf(label), shapes, hovermode: "x" };
}

// A long name would not fit along an axis, and the chart's title has it.
const shortLabel = (curve) => withUnit(curve.name.length < 26 ? curve.name : "value", curve.unit);

function drawCurve(element, axis, curve) {
  const own = curve.x ?? axis.x, x = along(axis, own), [lineX, lineY] = merged(own, curve.value, curve.extremes);
  const layout = { ...timeLayout(axis, shortLabel(curve), curve.limits), showlegend: Boolean(curve.reading) };
  let low = curve.low, dots = [];
  if (curve.reading) {
    const [at, readings] = merged(own, curve.reading, curve.readingExtremes);
    dots = [dotsTrace(along(axis, at), readings, "reading", RED)];
  }
  if (curve.phase) { // magnitudes on a logarithmic axis, whose band may reach zero
    const sizes = curve.value.filter((size) => size > 0).sort(), top = sizes.at(-1);
    const floor = Math.max(sizes[Math.floor(sizes.length / 100)] / 3, 1e-5 * top);
    low = low.map((end) => Math.max(end, floor));
    const range = [Math.log10(floor), Math.log10(2 * top)];
    layout.yaxis = axisOf(withUnit("magnitude", curve.unit), { type: "log", range, dtick: 1, domain: [0.36, 1] });
    layout.yaxis2 = axisOf("phase [°]", { domain: [0, 0.28], range: [-195, 195], tickvals: [-180, 0, 180] });
    Object.assign(layout, { height: 380, xaxis: { ...layout.xaxis, anchor: "y2" } });
    for (const [phase, colour] of [[curve.readingPhase, RED], [curve.phase, BLUE]]) {
      if (phase) dots.push(dotsTrace(x, phase, "phase", colour, { yaxis: "y2", showlegend: false }));
    }
  }
  const line = { x: along(axis, lineX), y: lineY, name: "estimate", mode: "lines", line: { color: BLUE, width: 1.5 } };
  return plot(element, [bandTrace(x, low, curve.high), ...dots, line], layout);
}

function drawScores(element, axis, scores) {
  const layout = { ...timeLayout(axis, "residual [standard deviations]"), showlegend: false };
  const ends = { xref: "paper", x0: 0, x1: 1, y0: scores.some((score) => score < 0) ? -BAND : 0, y1: BAND };
  layout.shapes.push({ type: "rect", ...ends, layer: "below", fillcolor: SHADE, line: { width: 0 } });
  return plot(element, [dotsTrace(along(axis, axis.x), scores, "residual", BLUE)], layout);
}
