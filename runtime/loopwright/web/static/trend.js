// The trend. While it is live it asks only for what is new; any other span is fetched once.

import { draw, label } from "./charts.js";
import { element, localTime, write } from "./dom.js";
import { Refusal, poll, request } from "./session.js";

const SPANS = { "1 min": 60, "10 min": 600, "1 h": 3600, "8 h": 28_800, "1 d": 86_400, "7 d": 604_800, "30 d": 2_592_000 };
const LONGEST = 3650 * 86_400;
const FIRST_SPAN_SAMPLES = 2000; // the first span is the shortest that holds this many
const EVERY = 500;
const SLOWEST = 10; // seconds between the updates of a long span
const POINTS = 1200; // about one a pixel
const MAX_POINTS = 3 * POINTS; // gathered by updates, before the span is fetched afresh
const HISTORY_WAIT = 30_000;
const TICK_SPACING = 100; // pixels
const ROOM = 1.12; // an axis's length over that of its values
const GRID = "#e3e6e9";
const COLUMNS = ["time", "pv", "setpoint", "output", "unconfirmed"];

export function trend(parts, path, signal, loop) {
  const chart = parts.trend.appendChild(element("div"));
  const sizes = Object.values(SPANS);
  // `end` is null while the trend is live.
  let view = { span: sizes.find((span) => span >= FIRST_SPAN_SAMPLES * loop.sample_time) ?? sizes.at(-1), end: null };
  let data = null;
  let held = false; // a redraw would end a drag
  let listening = false;

  const fetchSpan = (query) => request(`${path}/trend?${new URLSearchParams(query)}`, { wait: HISTORY_WAIT });

  async function update() {
    const wanted = view;
    const live = wanted.end === null;
    const age = data && loop.now - data.until;
    // A negative age means that the server's clock was set back.
    if (!data || (live && (data.time.length > MAX_POINTS || age < -SLOWEST || age > wanted.span))) {
      const since = Math.max((wanted.end ?? loop.now) - wanted.span, 0);
      const fetched = await fetchSpan({ since, points: POINTS, ...(live ? {} : { until: wanted.end }) });
      if (view === wanted) data = fetched;
    } else if (live && age >= Math.min(wanted.span / POINTS, SLOWEST) - EVERY / 1000) {
      const since = (data.time.at(-1) ?? data.since) + 1e-5;
      const points = Math.min(2 + 2 * Math.ceil((POINTS / 2) * Math.max(loop.now - since, 0) / wanted.span), POINTS);
      const fetched = await fetchSpan({ since, points });
      if (view === wanted) extend(data, fetched, wanted.span);
    } else if (data.drawn) return;
    if (view !== wanted || held) return;
    write(parts.trendNote, note(data, live));
    await draw(chart, signal, figure(loop, data, wanted.span, chart.clientWidth), { doubleClick: false });
    if (view === wanted) data.drawn = true;
    if (!listening && chart.on) chart.on("plotly_relayout", zoom);
    listening = true;
  }

  const refresh = poll(signal, EVERY, () =>
    update().catch((error) => {
      if (error instanceof Refusal) write(parts.trendNote, error.message);
      throw error;
    }),
  );

  function show(span, end) {
    view = { span: Math.min(span, LONGEST), end: end === null || end >= loop.now ? null : Math.max(end, 1) };
    data = null;
    showButtons();
    refresh();
  }

  function showButtons() {
    for (const button of parts.spans.children) button.setAttribute("aria-pressed", SPANS[button.textContent] === view.span);
    parts.follow.setAttribute("aria-pressed", view.end === null);
  }

  function zoom(change) {
    if (!("xaxis.range[0]" in change || "xaxis.range[1]" in change)) return;
    const [from, to] = chart.layout.xaxis.range.map((text) => secondsOf(text));
    if (to > from) show(to - from, to);
  }

  for (const [text, span] of Object.entries(SPANS)) {
    parts.spans.append(element("button", { type: "button", onclick: () => show(span, view.end) }, text));
  }
  parts.earlier.onclick = () => show(view.span, (view.end ?? loop.now) - view.span / 2);
  parts.later.onclick = () => show(view.span, view.end && view.end + view.span / 2);
  parts.follow.onclick = () => show(view.span, null);
  chart.addEventListener("pointerdown", () => (held = true), true);
  for (const type of ["pointerup", "pointercancel"]) addEventListener(type, () => (held = false), { signal, capture: true });
  showButtons();
  return (latest) => (loop = latest);
}

/** plotly.js leaves out the parts of a local time that are zero. */
function secondsOf(text) {
  const [year, month = 1, day = 1, hour = 0, minute = 0, second = 0] = text.split(/[- :]/).map(Number);
  return new Date(year, month - 1, day, hour, minute) / 1000 + second;
}

function extend(data, more, span) {
  const broken = more.time[0] - data.time.at(-1) > Math.max(more.gap, data.gap);
  if (broken) for (const name of COLUMNS) data[name].push(name === "time" ? more.time[0] : null);
  for (const name of COLUMNS) data[name].push(...more[name]);
  const gone = data.time.findIndex((time) => time >= more.until - span) - 1;
  if (gone > 0) for (const name of COLUMNS) data[name].splice(0, gone);
  Object.assign(data, { until: more.until, drawn: false });
}

function note(data, live) {
  if (!data.time.length) return "Nothing was recorded in this span";
  return [!live && "Not live", !data.complete && "Sampled: zoom in to see every peak"].filter(Boolean).join(". ");
}

function figure(loop, data, span, width) {
  const x = data.time.map(localTime);
  const line = (name, y, style, yaxis = "y", unit = loop.unit) => ({
    name,
    x,
    y: [...y],
    yaxis,
    mode: "lines",
    line: style,
    hovertemplate: `${name} %{y:.5~g} ${label(unit)}<extra></extra>`,
  });
  const axis = (name, unit, values, limits, domain) => ({
    title: { text: label(unit ? `${name} (${unit})` : name), standoff: 8 },
    range: rangeOf(values, limits),
    gridcolor: GRID,
    zeroline: false,
    fixedrange: true,
    automargin: true,
    domain,
  });
  return {
    data: [
      line("Setpoint", data.setpoint, { color: "#7a838d", width: 1.5, dash: "dash", shape: "hv" }),
      line("PV", data.pv, { color: "#1b2026", width: 1.8 }),
      line("Output", data.output, { color: "#68717b", width: 1.3 }, "y2", loop.output_unit),
      ...(data.unconfirmed.some((value) => value !== null)
        ? [line("Last confirmed by the device", data.unconfirmed, { color: "#b3170f", width: 2 }, "y2", loop.output_unit)]
        : []),
    ],
    layout: {
      margin: { l: 60, r: 12, t: 26, b: 40 },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemclick: false, itemdoubleclick: false },
      hovermode: "x unified",
      hoversubplots: "axis",
      hoverlabel: { bgcolor: "#fff" },
      xaxis: {
        type: "date",
        anchor: "y2",
        range: [data.until - span, data.until].map(localTime),
        nticks: Math.max(Math.floor(width / TICK_SPACING), 3),
        tickangle: 0,
        gridcolor: GRID,
      },
      yaxis: axis("PV", loop.unit, [...data.pv, ...data.setpoint], loop.pv_limits, [0.37, 1]),
      yaxis2: axis("Output", loop.output_unit, [...data.output, ...data.unconfirmed], loop.output_limits, [0, 0.31]),
    },
  };
}

/** Never under 2 % of the limits' span, or a steady loop's noise would fill the chart and look like a storm. */
function rangeOf(values, [low, high]) {
  const known = values.filter((value) => value !== null);
  const [least, most] = known.length ? [Math.min(...known), Math.max(...known)] : [low ?? 0, high ?? 1];
  const size = low === null || high === null ? Math.abs(most) || 1 : high - low;
  const reach = Math.max((ROOM * (most - least)) / 2, 0.01 * size);
  // A value that rests on a limit is drawn near the edge, not amid values that it cannot have.
  const [bottom, top] = [Math.min(low ?? -Infinity, least), Math.max(high ?? Infinity, most)];
  const middle = Math.min(Math.max((least + most) / 2, bottom + reach / ROOM), top - reach / ROOM);
  return [middle - reach, middle + reach];
}
