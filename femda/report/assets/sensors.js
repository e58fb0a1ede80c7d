// One sensor at a time: what it read, and its curves.

class SensorPanel {
  constructor() {
    this.select = byId("sensor");
    this.select.onchange = () => this.choose(Number(this.select.value));
  }

  update(data) {
    const name = this.data?.sensors[this.index].name, { sensors } = (this.data = data);
    const group = (own) => (own.notes.length ? "suspect" : own.isHeldOut ? "held out" : "fitted");
    const entries = sensors.map((own, i) => [i, own.name, group(own)]);
    entries.sort((a, b) => (b[2] === "suspect") - (a[2] === "suspect"));
    const kept = sensors.findIndex((own) => own.name === name), drawn = sensors.findIndex((own) => own.curve);
    const index = kept >= 0 ? kept : entries[0][2] === "suspect" ? entries[0][0] : Math.max(drawn, 0);
    setOptions(this.select, entries, index);
    return this.choose(index);
  }

  facts(own) {
    const { explorer, sensors, sensorCount, axis } = this.data, words = [];
    const place = own.place ? ` at (${own.place.map((x) => digits(x, 6)).join(", ")}) ${explorer.lengthUnit}`.trimEnd() : "";
    const of = explorer.isSpectrum ? "a magnitude of " : "";
    words.push(`Sensor '${own.name}' reads ${own.reads}${place}${own.isHeldOut ? ", and was not fitted" : ""}.`);
    const read = own.reading === null ? "gave no reading" : `read ${of}${resolved(own.reading, own.deviation)} ${own.unit}`;
    words.push(`${axis ? "In the frame of the verdict it" : "It"} ${read.trim()},`);
    words.push(`where the estimate expects ${banded(own.prediction, own.deviation ?? NaN, own.unit)}.`);
    if (own.score !== null) words.push(`Its residual is ${digits(own.score, 2)} standard deviations.`);
    if (own.offset?.every((x) => x !== null) && own.alpha.every((x) => x !== null)) {
      const short = ([value, std], factor) => `${digits(factor * value, 3)} ± ${digits(BAND * factor * std, 2)}`;
      words.push(`Its offset is ${`${short(own.offset, 1)} ${own.unit}`.trim()}, and its gain is off by ${short(own.alpha, 100)} %.`);
    }
    if (axis && !own.curve) words.push("With so many sensors, only some have their curves in this page.");
    if (sensorCount > sensors.length) words.push(`The page lists ${sensors.length} of the ${sensorCount} sensors.`);
    return [...words, ...own.notes].join(" ");
  }

  choose(index) {
    const own = this.data.sensors[(this.select.value = this.index = index)], { axis } = this.data, charts = [];
    byId("sensor-facts").textContent = this.facts(own);
    if (own.curve) charts.push(["readings and estimate", (element) => drawCurve(element, axis, own.curve)]);
    if (own.curve?.score.some(Number.isFinite)) {
      charts.push(["residuals", (element) => drawScores(element, axis, own.curve.score)]);
    }
    if (own.offsets) {
      charts.push(["offset", (element) => drawCurve(element, axis, { ...own.offsets, name: "offset", unit: own.unit })]);
    }
    const holder = byId("sensor-charts");
    while (holder.children.length > charts.length) Plotly.purge(holder.lastChild.lastChild), holder.lastChild.remove();
    while (holder.children.length < charts.length) {
      holder.appendChild(document.createElement("figure")).append(document.createElement("h3"), document.createElement("div"));
    }
    return Promise.all(charts.map(([title, draw], k) => {
      const [heading, element] = holder.children[k].children;
      heading.textContent = `${own.name}: ${title}`;
      if (element.sensor !== own.name) Plotly.purge(element); // another sensor has another range
      element.sensor = own.name;
      return draw(element);
    }));
  }
}
