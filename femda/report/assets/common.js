// What the page's scripts share. Users' text enters the page only as textContent, or through `plain`.

const BAND = 1.96;
const BLUE = "#1f66b0", RED = "#c62f2f", SHADE = "rgba(31,102,176,0.2)";
const TYPES = { f4: Float32Array, f8: Float64Array, u2: Uint16Array, u4: Uint32Array };
const byId = (id) => document.getElementById(id);
const isTouch = matchMedia("(pointer: coarse)").matches;

function parsed(text) {
  return JSON.parse(text, (_, value) => {
    if (typeof value?.bdata !== "string") return value;
    const letters = atob(value.bdata), bytes = new Uint8Array(letters.length);
    for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
    return new TYPES[value.dtype](bytes.buffer);
  });
}

// Plotly reads tags and entities.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const withUnit = (name, unit) => `${name} [${unit || "–"}]`;
const axisOf = (label, more) => ({ title: { text: plain(label) }, ...more });

function digits(value, count) {
  const rounded = Number(value.toPrecision(count)), size = Math.abs(rounded);
  return size && (size < 1e-4 || size >= 1e7) ? rounded.toExponential() : String(rounded);
}

// With at least four digits, and as many as resolve `step`.
function resolved(value, step) {
  const needed = step > 0 && value ? Math.ceil(Math.log10(Math.abs(value) / step)) + 1 : 5;
  return digits(value, Math.min(Math.max(needed, 4), 12));
}

function banded(value, std, unit) {
  const band = Number.isFinite(std) ? ` ± ${digits(BAND * std, 2)}` : "";
  return `${resolved(value, std)}${band} ${unit}`.trim();
}

function setOptions(select, entries, chosen) {
  const key = JSON.stringify(entries);
  if (select.entries !== key) { // a live page must not close an open list
    const groups = new Map();
    select.entries = key;
    select.replaceChildren();
    for (const [value, label, group] of entries) {
      if (group && !groups.has(group)) {
        groups.set(group, select.appendChild(Object.assign(document.createElement("optgroup"), { label: group })));
      }
      (groups.get(group) ?? select).append(new Option(label, value));
    }
  }
  select.value = chosen;
}

function plot(element, traces, layout, buttons = ["zoom2d", "pan2d", "resetScale2d", "toImage"]) {
  const axis = { automargin: true, zeroline: false, gridcolor: "#e8ebef", linecolor: "#8a94a1", showline: true };
  Object.assign(axis, { exponentformat: "e", ticks: "outside", ticklen: 3 });
  const whole = {
    width: element.clientWidth,
    height: 290,
    margin: { l: 55, r: 12, t: 28, b: 42 },
    font: { family: "system-ui, sans-serif", size: 12, color: "#1c2430" },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    modebar: { orientation: "v" },
    dragmode: isTouch ? false : "zoom", // a finger must still scroll the page
    uirevision: "kept",
    ...layout,
  };
  for (const name of Object.keys(whole).filter((key) => /^[xy]axis\d?$/.test(key))) {
    whole[name] = { ...axis, ...whole[name], title: { standoff: 8, ...whole[name].title } };
  }
  return Plotly.react(element, traces, whole, { displaylogo: false, modeBarButtons: [buttons], showTips: false });
}
