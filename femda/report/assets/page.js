// Draws the page from its data, and keeps a live one up to date.

const PRINTED_WIDTH = 700; // pixels that fit on A4 and on Letter
let data, panel, explorer;

// A live page draws only what is in sight, so that it keeps up.
function isDue(element) {
  const { top, bottom } = element.getBoundingClientRect();
  if (element.drawn === data || (byId("live") && (bottom < 0 || top > innerHeight))) return false;
  return (element.drawn = data);
}

async function drawCharts() {
  if (data.explorer && isDue(byId("sensors"))) await panel.update(data);
  for (const element of document.querySelectorAll("[data-chart]")) {
    if (!element.isConnected || !isDue(element)) continue;
    const chart = data.charts[element.dataset.chart], showlegend = chart.data?.filter((own) => own.showlegend !== false).length > 1;
    await (chart.curve ? drawCurve(element, data.axis, chart.curve) : plot(element, chart.data, { showlegend, ...chart.layout }));
  }
}

async function show(next) {
  data = { ...next };
  if (data.explorer) {
    panel ??= new SensorPanel();
    explorer ??= new Explorer(panel);
    await explorer.update(data);
    if (!panel.data) await panel.update((byId("sensors").drawn = data)); // a click in the field needs it
  }
  await drawCharts();
  document.body.dataset.drawn = Number(document.body.dataset.drawn ?? 0) + 1;
}

// The server has escaped all text. Charts and controls stay, so that a reader's zoom and choices do.
function replaceSections(sections) {
  const main = document.querySelector("main"), charts = [...main.querySelectorAll("[data-chart]")];
  let before = null;
  for (const [key, html] of sections) {
    let section = byId(key);
    if (!section) main.insertBefore((section = Object.assign(document.createElement("section"), { id: key })), before?.nextSibling ?? null);
    if (!section.querySelector(".controls") && section.source !== html) section.innerHTML = section.source = html;
    before = section;
  }
  for (const section of [...main.children]) if (!sections.some(([key]) => key === section.id)) section.remove();
  for (const chart of charts.filter((own) => !own.isConnected)) {
    const place = main.querySelector(`[data-chart="${chart.dataset.chart}"]`);
    place ? place.replaceWith(chart) : Plotly.purge(chart);
  }
}

async function follow(status) {
  for (let tag = "", pause = 100; ; await new Promise((done) => setTimeout(done, pause))) {
    const reply = await fetch("data.json", { headers: { "If-None-Match": tag }, cache: "no-store" }).catch(() => null);
    const text = reply?.ok ? await reply.text().catch(() => null) : null;
    status.textContent = reply ? "● live" : "femda has stopped, so this page is no longer updated.";
    status.className = reply ? "" : "ended";
    pause = reply ? 100 : 3000;
    if (!text) continue;
    const update = parsed(text);
    tag = reply.headers.get("ETag");
    replaceSections(update.sections);
    await show(update.data);
  }
}

addEventListener("scroll", () => data && drawCharts());
let width = document.body.clientWidth, resizing;
addEventListener("resize", () => {
  clearTimeout(resizing);
  resizing = setTimeout(() => width !== (width = document.body.clientWidth) && show(data), 150);
});
// Charts cannot be drawn anew in time for the printer, so the page is scaled as it stands.
addEventListener("beforeprint", () => Object.assign(document.body.style, { width: `${width}px`, zoom: Math.min(1, PRINTED_WIDTH / width) }));
addEventListener("afterprint", () => Object.assign(document.body.style, { width: "", zoom: "" }));
// WebGL drops a picture once it is on the screen, which would print a body blank. Plotly has no option to keep it.
const { getContext } = HTMLCanvasElement.prototype;
HTMLCanvasElement.prototype.getContext = function (kind, options) {
  return getContext.call(this, kind, { ...options, preserveDrawingBuffer: true });
};

show(parsed(byId("data").textContent)).then(() => byId("live") && follow(byId("live")));
