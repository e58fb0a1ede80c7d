// The field, with its controls and the value under the pointer.

const SIZE = -1; // in place of a component

function sizes(components) {
  return components[0].map((_, i) => Math.sqrt(components.reduce((sum, own) => sum + own[i] ** 2, 0)));
}

function hasWebGl() {
  return Boolean(document.createElement("canvas").getContext("webgl"));
}

class Explorer {
  constructor(panel) {
    Object.assign(this, { panel, map: byId("map"), layer: 0, component: null, window: null, revision: 0, isLatest: true });
    const on = (id, event, change) => byId(id).addEventListener(event, ({ target }) => (change(target), this.redraw()));
    const reset = () => ((this.window = null), this.revision++);
    on("layer", "change", ({ value }) => {
      const before = this.data.layers[this.layer];
      (this.layer = Number(value)), (this.component = null);
      if (wholeShape(this.mesh).gdim === 1 || this.mesh.dim !== this.data.meshes[before.mesh].dim) reset();
    });
    on("component", "change", ({ value }) => (this.component = Number(value)));
    on("deviation", "change", () => wholeShape(this.mesh).gdim === 1 && reset());
    on("frame", "input", ({ value }) => this.goTo(Number(value)));
    on("level", "input", () => {});
    on("view", "change", reset), on("axis", "change", reset), on("reset", "click", reset);
    byId("play").onclick = () => this.play(!this.isPlaying);
    for (const event of ["pointermove", "pointerdown"]) this.map.addEventListener(event, (at) => ((this.pointer = at), this.point()));
    this.map.addEventListener("pointerleave", ({ pointerType }) => pointerType === "touch" || ((this.pointer = null), this.point()));
    addEventListener("scroll", () => ((this.pointer = null), this.point()));
    this.onDoubleClick = () => (reset(), this.redraw());
  }

  get mesh() {
    return this.data.meshes[this.data.layers[this.layer].mesh];
  }

  goTo(frame) {
    (this.frame = frame), (this.isLatest = frame === this.data.shown);
  }

  update({ explorer, sensors }) {
    const isFirst = !this.data, kept = explorer.frames.indexOf(this.data?.frames[this.frame]);
    Object.assign(this, { data: explorer, sensors, ranges: new Map(), cutKey: "" });
    this.frame = this.isLatest || kept < 0 ? explorer.shown : kept;
    if (isFirst) this.layer = Math.max(explorer.layers.findIndex(({ group }) => group === "parameters"), 0); // what was asked for
    setOptions(byId("layer"), explorer.layers.map((own, i) => [i, own.name, own.group]), this.layer);
    if (isFirst && this.mesh.dim === 3) this.placeCut();
    return this.redraw();
  }

  // Across the thinnest side, through the middle of the sensors.
  placeCut() {
    const { box } = wholeShape(this.mesh), sides = box.map(([low, high]) => high - low);
    const axis = sides.findLastIndex((side) => side < 1.05 * Math.min(...sides));
    const heights = this.sensors.filter(({ place }) => place).map(({ place }) => (place[axis] - box[axis][0]) / sides[axis]);
    const middle = heights.sort((a, b) => a - b)[heights.length >> 1];
    byId("axis").value = axis;
    byId("level").value = Math.round(200 * (middle > 0.15 && middle < 0.85 ? middle : 0.5));
    if (!hasWebGl()) byId("view").value = "slice";
  }

  async play(isPlaying) {
    const turn = (this.isPlaying = isPlaying && {});
    byId("play").textContent = isPlaying ? "Pause" : "Play";
    while (turn && this.isPlaying === turn) {
      this.goTo((this.frame + 1) % this.data.frames.length);
      await Promise.all([this.redraw(), new Promise((done) => setTimeout(done, 180))]);
    }
  }

  // While one drawing is under way, only the last request waits.
  redraw() {
    this.waiting ??= Promise.resolve(this.drawing).catch(() => {}).then(() => ((this.waiting = null), (this.drawing = this.draw())));
    return this.waiting;
  }

  chosen(arrays) {
    return arrays && (this.component === SIZE ? sizes(arrays) : arrays[this.component]);
  }

  // The colours stay the same through a series, and among fields that are compared.
  range(layer, frame, isSize) {
    const key = JSON.stringify([layer.scale || this.layer, this.component, isSize, this.data.isSpectrum && frame]);
    if (this.ranges.has(key)) return this.ranges.get(key);
    let [low, high] = [Infinity, -Infinity];
    for (const peer of this.data.layers.filter((own) => own === layer || (own.scale && own.scale === layer.scale))) {
      for (const own of (this.data.isSpectrum ? [peer.frames[frame]] : peer.frames).filter(Boolean)) {
        const extremes = !isSize && (this.component === SIZE || own.values.length === 1) ? own.extremes.map(([value]) => value) : [];
        for (const values of [this.chosen(isSize ? own.std : own.values) ?? [], extremes]) {
          for (const value of values) if (Number.isFinite(value)) (low = Math.min(low, value)), (high = Math.max(high, value));
        }
      }
    }
    const most = Math.max(-low, high), hasBothSigns = Math.min(-low, high) > 0.25 * most && wholeShape(this.mesh).gdim > 1;
    const range = isSize ? [0, high] : hasBothSigns ? [-most, most] : [low, high];
    if (!(range[1] > range[0])) range[1] = range[0] + (1e-6 * Math.abs(range[0]) || 1);
    this.ranges.set(key, range);
    return range;
  }

  shape() {
    const { mesh } = this, whole = wholeShape(mesh), view = byId("view").value;
    if (mesh.dim < 3) return { shape: whole };
    if (view === "body") return { shape: { ...whole, corners: 3, cells: mesh.faces } };
    const axis = Number(byId("axis").value), [low, high] = whole.box[axis];
    const side = high - low, step = 10 ** Math.floor(Math.log10(side / 400));
    const wanted = Math.round((low + (side * byId("level").value) / 200) / step) * step;
    const level = Math.min(Math.max(wanted, low + 1e-6 * side), high - 1e-6 * side);
    const key = JSON.stringify([this.data.layers[this.layer].mesh, view, axis, level]);
    if (key !== this.cutKey) Object.assign(this, { cutKey: key, cutShape: cutShape(mesh, axis, level, view === "open") });
    return { shape: this.cutShape, cut: { axis, level } };
  }

  setControls(layer, frame) {
    const show = (id, isShown) => (byId(id).closest("label").hidden = !isShown), many = layer.components.length > 1;
    const parts = [[SIZE, "magnitude"], ...layer.components.map((name, i) => [i, name])];
    this.component ??= many ? SIZE : 0;
    setOptions(byId("component"), parts, this.component);
    const hasStd = layer.frames.some((own) => own?.std), isCut = this.mesh.dim === 3 && byId("view").value !== "body";
    show("component", many), show("deviation", hasStd), show("view", this.mesh.dim === 3), show("axis", isCut), show("level", isCut);
    byId("player").hidden = layer.frames.filter(Boolean).length < 2;
    Object.assign(byId("frame"), { max: this.data.frames.length - 1, value: frame });
    return hasStd && byId("deviation").checked;
  }

  async draw() {
    const { data } = this, layer = data.layers[this.layer], isSize = this.setControls(layer, this.frame);
    const frame = layer.frames[this.frame]?.[isSize ? "std" : "values"] ? this.frame : data.shown, own = layer.frames[frame];
    const { shape, cut } = this.shape(), many = layer.components.length > 1, remarks = [];
    const [components, deviations] = [own.values, own.std].map((arrays) => arrays?.map((values) => onShape(shape, values)));
    const name = !many ? layer.name : this.component === SIZE ? `magnitude of ${layer.name}` : `${layer.name}, ${layer.components[this.component]}`;
    const isWhole = !isSize && (!many || this.component === SIZE);
    const scene = {
      ...{ shape, cut, components, isSize, sensors: this.sensors, window: this.window, isZoomed: Boolean(this.window) },
      values: this.chosen(isSize ? deviations : components),
      std: isSize ? null : this.chosen(deviations),
      range: this.range(layer, frame, isSize),
      label: withUnit(isSize ? "standard deviation" : name.length > 40 ? "value" : name, layer.unit),
      axisLabel: (axis) => withUnit(AXES[axis], data.lengthUnit),
      hasArrows: isWhole && layer.isVector && components.length === shape.gdim,
      marks: frame === data.shown ? layer.marks : [],
      extremes: (isWhole ? own.extremes : []).map(([value, ...place], k) => (
        { place, words: `${k ? "highest" : "lowest"} ${name}: ${banded(value, NaN, layer.unit)}` }
      )),
    };
    const isFlat = shape.gdim === 2 || (cut && byId("view").value === "slice");
    const view = (shape.gdim === 1 ? lineView : isFlat ? mapView : spaceView)(scene, this.map.clientWidth);
    this.shown = { ...view, layer, shape, components, deviations };

    const at = cut ? `, cut at ${AXES[cut.axis]} = ${resolved(cut.level, shape.box[cut.axis].reduce((low, high) => high - low) / 400)} ${data.lengthUnit}`.trimEnd() : "";
    const when = data.frames.length > 1 || data.isSpectrum ? `: ${data.frames[frame]}` : "";
    byId("showing").textContent = `${isSize ? "standard deviation of " : ""}${name}${at}${when}`;
    if (frame !== this.frame) remarks.push("The page holds this only for some frames.");
    if (this.sensors.some(({ place }) => place)) remarks.push("Dots are sensors, and red ones are suspect.");
    if (this.sensors.some(({ isHeldOut }) => isHeldOut)) remarks.push("Diamonds were held out.");
    if (scene.marks.length) remarks.push("A ring marks a peak.");
    if (this.mesh.isThinned) remarks.push("The mesh is thinned for this page. Crosses mark the lowest and the highest value.");
    byId("remarks").textContent = [...remarks, view.remark ?? ""].join(" ");
    const gestures = view.isSpace ? "Drag to turn, and scroll to zoom." : isTouch ? "The buttons at the right zoom and pan." : "Drag to zoom.";
    byId("hint").textContent = `Point at a place to read its value and 95 % band, and click a sensor to see its readings. ${gestures}`;

    const buttons = view.isSpace ? ["tableRotation", "pan3d", "zoom3d", "toImage"] : ["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "toImage"];
    const layout = { ...view.layout, showlegend: false, hovermode: "closest", hoverdistance: 6, uirevision: `${this.revision}` };
    if (view.isSpace) layout.dragmode = "turntable";
    if (this.isSpace !== Boolean(view.isSpace)) Plotly.purge(this.map), (this.isListening = false), (this.hovered = null);
    this.isSpace = Boolean(view.isSpace);
    await plot(this.map, view.traces, layout, buttons);
    if (!this.isListening) this.listen();
    this.point();
  }

  listen() {
    const hover = (point) => ((this.hovered = point), this.point());
    this.isListening = true;
    this.map.on("plotly_hover", ({ points }) => hover(points[0]));
    this.map.on("plotly_unhover", () => hover(null));
    this.map.on("plotly_doubleclick", this.onDoubleClick);
    this.map.on("plotly_click", ({ points: [{ customdata }] }) => {
      if (customdata?.name === undefined || customdata.index === this.panel.index) return;
      this.panel.choose(customdata.index).then(() => byId("sensors").scrollIntoView({ block: "nearest", behavior: "smooth" }));
    });
    this.map.on("plotly_relayout", (changes) => {
      if (!Object.keys(changes).some((key) => /^[xy]axis\.range/.test(key))) return;
      this.window = [this.map.layout.xaxis.range, this.map.layout.yaxis.range].map((range) => [...range]);
      this.redraw();
    });
  }

  // The place under the pointer, and the size of a pixel there.
  pointed() {
    const { shape, locate } = this.shown, every = this.hovered?.data.meta?.every, area = this.map.querySelector(".nsewdrag");
    if (every) {
      const point = every * this.hovered.pointNumber, where = [...shape.coords.subarray(shape.gdim * point, shape.gdim * (point + 1))];
      return where.length ? { where, place: [[point, 1]], pixel: Math.max(...shape.box.map(([low, high]) => high - low)) / 1000 } : {};
    }
    if (!locate || !area) return {};
    const { left, bottom, width, height } = area.getBoundingClientRect(), { xaxis, yaxis } = this.map.layout;
    const shares = [(this.pointer.clientX - left) / width, (bottom - this.pointer.clientY) / height];
    const [px, py] = [xaxis, yaxis].map(({ range: [low, high] }, k) => low + shares[k] * (high - low));
    return shares.every((share) => share >= 0 && share <= 1) ? { ...locate(px, py), pixel: (xaxis.range[1] - xaxis.range[0]) / width } : {};
  }

  lines() {
    const { layer, components, deviations } = this.shown, item = this.hovered?.customdata, { where, place, pixel } = this.pointed();
    const placed = (at, step) => at.map((x, k) => `${AXES[k]} = ${resolved(x, step)}`).join(", ") + ` ${this.data.lengthUnit}`.trimEnd();
    if (item?.words) return [placed(item.place, pixel / 10), item.words];
    const lines = item?.name ? [`sensor ${item.name}`] : [];
    if (!place) return lines;
    const values = components.map((own) => valueAt(place, own));
    lines.push(placed(where, pixel / 10));
    const stds = values.map((_, k) => (deviations ? valueAt(place, deviations[k]) : NaN));
    // A magnitude errs by no more than the length of the error.
    if (values.length > 1) lines.push(`magnitude: ${banded(Math.hypot(...values), Math.hypot(...stds), layer.unit)}`);
    values.forEach((value, k) => lines.push(`${layer.components[k] || layer.name}: ${banded(value, stds[k], layer.unit)}`));
    return lines;
  }

  point() {
    const box = byId("pointer"), lines = this.pointer && this.shown ? this.lines() : [];
    box.hidden = !lines.length;
    if (box.hidden) return;
    box.textContent = lines.join("\n");
    const { clientX, clientY } = this.pointer, { clientWidth, clientHeight } = document.documentElement;
    box.style.left = `${Math.max(Math.min(clientX + 14, clientWidth - box.offsetWidth - 4), 0)}px`;
    box.style.top = `${clientY + 18 + box.offsetHeight < clientHeight ? clientY + 18 : clientY - box.offsetHeight - 12}px`;
  }
}
