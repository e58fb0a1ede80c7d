// A shape is a set of simplices: { gdim, corners, coords, cells }. One that is cut from a mesh has its points on the
// mesh's edges, each a `share` of the way `from` one point `to` another.

function wholeShape(mesh) {
  if (mesh.shape) return mesh.shape;
  const gdim = mesh.origin.length, coords = Float64Array.from(mesh.points, (x, i) => x + mesh.origin[i % gdim]);
  const box = mesh.origin.map((low) => [low, low]);
  coords.forEach((x, i) => (box[i % gdim][1] = Math.max(box[i % gdim][1], x)));
  return (mesh.shape = { gdim, corners: mesh.dim + 1, coords, cells: mesh.cells, box });
}

function onShape(shape, values) {
  if (!shape.from) return values;
  return Float32Array.from(shape.share, (t, i) => (1 - t) * values[shape.from[i]] + t * values[shape.to[i]]);
}

// The triangles in which a plane cuts the tetrahedra; and the outer faces on its lower side, if they are wanted.
function cutShape(mesh, axis, level, withFaces) {
  const { coords, cells, box } = wholeShape(mesh), count = coords.length / 3;
  const from = [], to = [], share = [], triangles = [], numbers = new Map();
  const height = (point) => coords[3 * point + axis] - level;
  function between(a, b) {
    if (!numbers.has(a * count + b)) {
      numbers.set(a * count + b, from.length);
      from.push(a), to.push(b), share.push(a === b ? 0 : height(a) / (height(a) - height(b)));
    }
    return numbers.get(a * count + b);
  }
  function fan(ring) {
    for (let k = 2; k < ring.length; k++) triangles.push(ring[0], ring[k - 1], ring[k]);
  }
  for (let start = 0; start < cells.length; start += 4) {
    const below = [], above = [];
    for (let k = start; k < start + 4; k++) (height(cells[k]) < 0 ? below : above).push(cells[k]);
    if (below.length === 2) fan([[0, 0], [0, 1], [1, 1], [1, 0]].map(([a, b]) => between(below[a], above[b])));
    else fan(below.flatMap((a) => above.map((b) => between(a, b))));
  }
  for (let start = 0; withFaces && start < mesh.faces.length; start += 3) {
    const ring = [];
    for (let k = 0; k < 3; k++) {
      const a = mesh.faces[start + k], b = mesh.faces[start + ((k + 1) % 3)];
      if (height(a) < 0) ring.push(between(a, a));
      if (height(a) < 0 !== height(b) < 0) ring.push(height(a) < 0 ? between(a, b) : between(b, a));
    }
    fan(ring);
  }
  const cut = new Float64Array(3 * from.length);
  share.forEach((t, i) => {
    for (let k = 0; k < 3; k++) cut[3 * i + k] = (1 - t) * coords[3 * from[i] + k] + t * coords[3 * to[i] + k];
  });
  return { gdim: 3, corners: 3, coords: cut, cells: triangles, from, to, share, box };
}

const column = (shape, axis) => shape.coords.filter((_, i) => i % shape.gdim === axis);

// The weights of a triangle's second and third corner, as a function of the place. Null for a flat triangle.
function weigher(x, y, a, b, c) {
  const [bx, by, cx, cy] = [x[b] - x[a], y[b] - y[a], x[c] - x[a], y[c] - y[a]], area = bx * cy - by * cx;
  return area ? [cy / area, -cx / area, -by / area, bx / area] : null;
}

// For each pixel of a window: the start of its triangle in `cells`, or −1; and the weights of that one's corners.
function pixelsOf(x, y, cells, [[left, right], [bottom, top]], across, up) {
  const dx = (right - left) / across, dy = (top - bottom) / up;
  const starts = new Int32Array(across * up).fill(-1), weights = new Float32Array(2 * across * up);
  for (let start = 0; start < cells.length; start += 3) {
    const a = cells[start], b = cells[start + 1], c = cells[start + 2], map = weigher(x, y, a, b, c);
    const i0 = Math.max(Math.ceil((Math.min(x[a], x[b], x[c]) - left) / dx - 0.5), 0);
    const i1 = Math.min((Math.max(x[a], x[b], x[c]) - left) / dx - 0.5, across - 1);
    const j0 = Math.max(Math.ceil((Math.min(y[a], y[b], y[c]) - bottom) / dy - 0.5), 0);
    const j1 = Math.min((Math.max(y[a], y[b], y[c]) - bottom) / dy - 0.5, up - 1);
    for (let j = j0; map && j <= j1; j++) {
      for (let i = i0; i <= i1; i++) {
        const px = left + (i + 0.5) * dx - x[a], py = bottom + (j + 0.5) * dy - y[a];
        const s = map[0] * px + map[1] * py, t = map[2] * px + map[3] * py, pixel = j * across + i;
        if (s < -1e-6 || t < -1e-6 || s + t > 1 + 1e-6) continue;
        (starts[pixel] = start), (weights[2 * pixel] = s), (weights[2 * pixel + 1] = t);
      }
    }
  }
  return { starts, weights, across, up, x0: left + dx / 2, dx, y0: bottom + dy / 2, dy };
}

function imageOf({ starts, weights, across, up }, cells, values) {
  const image = new Float32Array(starts.length);
  for (let pixel = 0; pixel < starts.length; pixel++) {
    const k = starts[pixel], s = weights[2 * pixel], t = weights[2 * pixel + 1];
    image[pixel] = k < 0 ? NaN : (1 - s - t) * values[cells[k]] + s * values[cells[k + 1]] + t * values[cells[k + 2]];
  }
  return Array.from({ length: up }, (_, j) => image.subarray(j * across, (j + 1) * across));
}

// A place in a shape is a list of [point, weight]. Null outside.
function placeInPlane(x, y, cells, px, py) {
  const { starts: [k], weights: [s, t] } = pixelsOf(x, y, cells, [[px - 1, px + 1], [py - 1, py + 1]], 1, 1);
  return k < 0 ? null : [[cells[k], 1 - s - t], [cells[k + 1], s], [cells[k + 2], t]];
}

function placeOnLine(x, cells, px) {
  for (let k = 0; k < cells.length; k += 2) {
    const t = (px - x[cells[k]]) / (x[cells[k + 1]] - x[cells[k]]);
    if (t >= 0 && t <= 1) return [[cells[k], 1 - t], [cells[k + 1], t]];
  }
  return null;
}

const valueAt = (place, values) => place.reduce((sum, [point, weight]) => sum + weight * values[point], 0);
