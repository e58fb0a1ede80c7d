// Three ways to draw a field: over a line, as a map, and in space. Each takes a scene from the explorer, and gives
// Plotly's traces and layout, and how to find the place under the pointer.

const MOST_STRETCH = 4.5; // a longer, thinner mesh is drawn with unequal axes
const AXES = ["x", "y", "z"];

function colours({ range: [cmin, cmax], isSize, label }, width) {
  const colorscale = isSize ? [[0, "#fdf6ec"], [0.35, "#f5b26b"], [0.7, "#c8452f"], [1, "#4a0d2c"]] : cmin === -cmax ? "RdBu" : "Viridis";
  const colorbar = { orientation: "h", yref: "container", y: 0, yanchor: "bottom", ypad: 4, thickness: 12, outlinewidth: 0 };
  Object.assign(colorbar, { lenmode: "pixels", len: Math.min(width - 70, 520), exponentformat: "e", nticks: width < 500 ? 4 : 7 });
  return { cmin, cmax, colorscale, colorbar: { ...colorbar, tickangle: 0, title: { text: plain(label), side: "bottom" } } };
}

// Sensors, peaks, and the extremes that a thinned mesh may lack. `coordinates` gives a trace's from a list of places.
function markers(scene, coordinates, isNear = () => true) {
  const sensors = scene.sensors.map((own, index) => ({ ...own, index })).filter((own) => own.place && isNear(own.place));
  const size = Math.min(Math.max(Math.min(innerWidth / 8, 90) / Math.sqrt(sensors.length), 3), 10), rim = { color: "#111", width: size > 4 ? 1 : 0.5 };
  const kinds = [
    [sensors.filter((own) => own.isHeldOut), { symbol: "diamond", color: "#f2b35b", size: 0.8 * size, line: rim }],
    [sensors.filter((own) => !own.isHeldOut && !own.notes.length), { color: "#fff", size, line: rim }],
    [sensors.filter((own) => own.notes.length), { color: RED, size: Math.max(size, 8), line: { color: "#fff", width: 1 } }],
    [scene.marks.filter(isNear).map((place) => ({ place })), { symbol: "circle-open", color: "#e020c8", size: 18, line: { width: 2 } }],
    [scene.extremes.filter(({ place }) => isNear(place)), { symbol: "x", color: "#111", size: 8, line: { color: "#fff", width: 1 } }],
  ];
  return kinds.filter(([items]) => items.length).map(([items, marker]) => ({
    ...coordinates(items.map(({ place }) => place)),
    ...{ mode: "markers", marker, cliponaxis: scene.isZoomed, customdata: items, hoverinfo: items[0].name || items[0].words ? "none" : "skip" },
  }));
}

function lineView(scene) {
  const { shape, values, std } = scene, x = column(shape, 0), order = [];
  for (let k = 0; k < shape.cells.length; k += 2) order.push([shape.cells[k], shape.cells[k + 1]].sort((a, b) => x[a] - x[b]));
  const points = order.sort(([a], [b]) => x[a] - x[b]).flat(), at = points.map((i) => x[i]);
  const band = (sign) => points.map((i) => values[i] + sign * BAND * std[i]);
  const traces = std ? [bandTrace(at, band(-1), band(1))] : [];
  traces.push({ x: at, y: points.map((i) => values[i]), mode: "lines", line: { color: BLUE, width: 2 }, hoverinfo: "skip" });
  const height = ([px]) => valueAt(placeOnLine(x, shape.cells, px) ?? [], values);
  traces.push(...markers(scene, (places) => ({ x: places.map(([px]) => px), y: places.map(height) })));
  const [low, high] = scene.range, margin = 0.08 * (high - low) + (std ? BAND * std.reduce((a, b) => Math.max(a, b)) : 0);
  const [across, up] = scene.window ?? [shape.box[0], [low - margin * !scene.isSize, high + margin]];
  const layout = { height: 380, xaxis: axisOf(scene.axisLabel(0), { range: [...across] }), yaxis: axisOf(scene.label, { range: [...up] }) };
  return { traces, layout, locate: (px) => ({ where: [px], place: placeOnLine(x, shape.cells, px) }) };
}

function arrows(scene, axes, pixels, stretch) {
  const x = [], y = [], step = 34, images = axes.map((axis) => imageOf(pixels, scene.shape.cells, scene.components[axis]));
  const least = 0.03 * scene.range[1];
  for (let j = step / 2; j < pixels.up; j += step) {
    for (let i = step / 2; i < pixels.across; i += step) {
      const u = images[0][j][i], v = images[1][j][i], size = Math.hypot(u, v * stretch);
      if (!(Math.hypot(u, v) > least)) continue;
      for (const [along, aside] of [[-9, 0], [9, 0], [4, 3], [NaN, 0], [9, 0], [4, -3], [NaN, 0]]) {
        x.push(pixels.x0 + (i + (along * u - aside * v * stretch) / size) * pixels.dx);
        y.push(pixels.y0 + (j + (along * v * stretch + aside * u) / size) * pixels.dy);
      }
    }
  }
  return { x, y, mode: "lines", line: { color: "rgba(255,255,255,0.6)", width: 1 }, hoverinfo: "skip" };
}

function mapView(scene, width) {
  const { shape, values, cut } = scene, sides = shape.box.map(([low, high]) => high - low);
  const axes = [0, 1, 2].filter((axis) => axis < shape.gdim && axis !== cut?.axis);
  if (cut && sides[axes[1]] > 2 * sides[axes[0]]) axes.reverse();
  const [x, y] = axes.map((axis) => column(shape, axis)), longest = Math.max(...sides);
  const box = axes.map((axis) => shape.box[axis].map((end, k) => end + (k - 0.5) * (sides[axis] > 1e-3 * longest ? 0.03 * sides[axis] : 0.05 * longest)));
  const ratio = (box[1][1] - box[1][0]) / (box[0][1] - box[0][0]), aspect = ratio < 1 / MOST_STRETCH ? (width < 600 ? 0.5 : 0.25) : Math.min(ratio, MOST_STRETCH);
  const up = Math.round(Math.min(aspect * (width - 90), 520)), across = Math.round(up / aspect), stretch = aspect / ratio;
  const ranges = scene.window ?? box, { cmin, cmax, ...shared } = colours(scene, width), traces = [];
  if (shape.corners === 3) {
    const key = JSON.stringify([ranges, across, axes]);
    if (shape.pixels?.key !== key) shape.pixels = { key, ...pixelsOf(x, y, shape.cells, ranges, across, up) };
    const { x0, dx, y0, dy } = shape.pixels, z = imageOf(shape.pixels, shape.cells, values);
    traces.push({ type: "heatmap", z, x0, dx, y0, dy, zmin: cmin, zmax: cmax, zsmooth: "fast", hoverinfo: "skip", ...shared });
    if (scene.hasArrows) traces.push(arrows(scene, axes, shape.pixels, stretch));
  } else { // a field on a boundary
    const every = Math.ceil(x.length / 4000), some = (own) => own.filter((_, i) => i % every === 0);
    const marker = { color: some(values), size: 8, cmin, cmax, ...shared };
    traces.push({ x: some(x), y: some(y), mode: "markers", marker, hoverinfo: "none", meta: { every } });
  }
  const isNear = (place) => !cut || Math.abs(place[cut.axis] - cut.level) <= 0.03 * sides[cut.axis];
  traces.push(...markers(scene, (places) => ({ x: places.map((p) => p[axes[0]]), y: places.map((p) => p[axes[1]]) }), isNear));
  const [xaxis, yaxis] = axes.map((axis, k) => axisOf(scene.axisLabel(axis), { range: [...ranges[k]], showgrid: false, constrain: "domain" }));
  Object.assign(yaxis, { scaleanchor: "x", scaleratio: stretch });
  function locate(px, py) {
    const where = shape.box.map(() => cut?.level);
    [where[axes[0]], where[axes[1]]] = [px, py];
    return { where, place: shape.corners === 3 ? placeInPlane(x, y, shape.cells, px, py) : null };
  }
  const remark = Math.abs(Math.log(stretch)) > 0.1 ? `The vertical axis is scaled by ${digits(stretch, 2)}.` : "";
  return { traces, layout: { height: Math.max(up, 150) + 135, margin: { l: 65, r: 25, t: 10, b: 125 }, xaxis, yaxis }, locate, remark };
}

function spaceView(scene, width) {
  const { shape, values, cut } = scene, [x, y, z] = [0, 1, 2].map((axis) => column(shape, axis));
  const corner = (k) => Uint32Array.from({ length: shape.cells.length / 3 }, (_, i) => shape.cells[3 * i + k]);
  const lighting = { ambient: 0.85, diffuse: 0.3, specular: 0, fresnel: 0, facenormalsepsilon: 0, vertexnormalsepsilon: 0 };
  const body = shape.corners === 3
    ? { type: "mesh3d", i: corner(0), j: corner(1), k: corner(2), intensity: values, flatshading: true, lighting, ...colours(scene, width) }
    : { type: "scatter3d", mode: "markers", marker: { color: values, size: 3, ...colours(scene, width) } };
  const coordinates = (places) => ({ type: "scatter3d", ...Object.fromEntries(AXES.map((name, k) => [name, places.map((p) => p[k])])) });
  const dots = markers(scene, coordinates).map((trace) => ({ ...trace, marker: { ...trace.marker, size: trace.marker.size / (trace.marker.symbol === "x" ? 3 : 1.8) } }));
  const sides = shape.box.map(([low, high]) => high - low), longest = Math.max(...sides);
  const lengths = sides.map((side) => Math.max(side / longest, 0.04) + 0.04), scale = (width < 600 ? 1.25 : 2) / Math.hypot(...lengths);
  const eye = sides[1] > 1.5 * sides[0] ? { x: 1.7, y: -0.9, z: 1.1 } : { x: 0.9, y: -1.7, z: 1.1 }; // onto the long side
  if (cut) eye[AXES[cut.axis]] = Math.max(Math.abs(eye[AXES[cut.axis]]), 1.5); // and onto the cut
  const space = { aspectmode: "manual", aspectratio: {}, camera: { eye, center: { z: -0.1 } }, dragmode: "turntable" };
  AXES.forEach((name, k) => {
    const middle = (shape.box[k][0] + shape.box[k][1]) / 2, range = [-0.5, 0.5].map((side) => middle + side * lengths[k] * longest);
    const nticks = Math.max(Math.round((width < 600 ? 4 : 7) * lengths[k]), 2);
    space[`${name}axis`] = { title: { text: plain(scene.axisLabel(k)) }, range, nticks, showspikes: false, tickfont: { size: 11 } };
    space.aspectratio[name] = lengths[k] * scale;
  });
  const layout = { height: Math.min(width, 560) + 70, margin: { l: 0, r: 0, t: 0, b: 70 }, scene: space };
  return { traces: [{ ...body, x, y, z, hoverinfo: "none", meta: { every: 1 } }, ...dots], layout, isSpace: true };
}
