// Every loop at a glance, with the alarms, the links and the timing.

import { amount, element, list, loopLink, showEvents, showLoop, stamp, write } from "./dom.js";
import { fetchValues } from "./header.js";
import { poll, request } from "./session.js";

const VALUES_EVERY = 1000;
const EVENTS_EVERY = 2000;
const MAX_ROWS = 500; // a tablet redraws this many within a poll; the filter finds the others
const MAX_SIDE_ROWS = 6;
const kept = { filter: "", abnormal: false }; // for the way back from a loop

export function overview(signal, onSingle) {
  const parts = stamp("overview");
  const rows = new Map();
  let status = null;

  function showLoops() {
    const wanted = kept.filter.trim().toLowerCase();
    const found = status.loops.filter(
      (loop) => loop.name.toLowerCase().includes(wanted) && !(kept.abnormal && loop.state === "auto" && !loop.alarms.length),
    );
    const shown = found.slice(0, MAX_ROWS);
    for (const loop of shown) {
      if (!rows.has(loop.name)) rows.set(loop.name, loopRow(loop.name));
      showLoop(rows.get(loop.name), loop, status.now);
    }
    list(parts.loops, shown.map((loop) => loop.name), (name) => rows.get(name).root);
    const all = status.loops.length;
    write(parts.count, shown.length < all ? `${shown.length} of ${all} shown` : String(all));
  }

  parts.filter.value = kept.filter;
  parts.abnormal.checked = kept.abnormal;
  parts.filter.oninput = parts.abnormal.oninput = () => {
    Object.assign(kept, { filter: parts.filter.value, abnormal: parts.abnormal.checked });
    if (status) showLoops();
  };
  poll(signal, VALUES_EVERY, async () => {
    status = await fetchValues("/api/loops", VALUES_EVERY, signal);
    if (onSingle && status.loops.length === 1 && !signal.aborted) return onSingle(status.loops[0].name);
    showLoops();
    showAlarms(parts, status);
    showLinks(parts, status);
  });
  poll(signal, EVENTS_EVERY, async () => showEvents(parts.events, (await request("/api/events")).events, true));
  return parts.root;
}

function loopRow(name) {
  const row = stamp("overview-row");
  Object.assign(row.name, { textContent: name, title: name, href: loopLink(name) });
  row.root.onclick = (event) => event.target === row.name || row.name.click();
  return row;
}

function showAlarms(parts, { loops, links, summary }) {
  const alarms = [
    ...loops.flatMap((loop) => loop.alarms.map(({ text }) => [loop.name, `: ${text}`])),
    ...links.filter((link) => !link.up).map((link) => [null, `Link ${link.name} is down: ${link.fault}`]),
    ...(summary.history_fault ? [[null, `History is being lost: ${summary.history_fault}`]] : []),
    ...(summary.state_file_fault ? [[null, `Trips, modes and setpoints cannot be saved: ${summary.state_file_fault}`]] : []),
    ...loops.filter((loop) => loop.trip).map((loop) => [loop.name, ` tripped: ${loop.trip.text}`]),
  ];
  parts.alarmPanel.hidden = !alarms.length;
  list(parts.alarms, alarms, ([name, text]) => element("li", {}, name ? element("a", { href: loopLink(name) }, name) : "", text));
}

function showLinks(parts, { links, timing }) {
  const number = (text) => element("td", { className: "number" }, String(text));
  const named = (name) => element("td", { title: name }, name);
  const milliseconds = (seconds) => number(amount(Number((1000 * seconds).toPrecision(2)), "ms"));
  const more = (all) => (all.length > MAX_SIDE_ROWS ? `The worst ${MAX_SIDE_ROWS} of ${all.length}` : "");

  links.sort((a, b) => a.up - b.up || b.errors - a.errors);
  list(parts.links, links.slice(0, MAX_SIDE_ROWS), ({ name, up, errors }) => {
    const state = element("td", {}, up ? "Up" : element("span", { className: "badge" }, "Down"));
    return element("tr", {}, named(name), state, number(errors));
  });
  write(parts.moreLinks, more(links));
  timing.sort((a, b) => b.overruns - a.overruns || b.lateness.p99 - a.lateness.p99);
  list(parts.timing, timing.slice(0, MAX_SIDE_ROWS), ({ line, lateness, scan_time, overruns }) =>
    element("tr", {}, named(line), milliseconds(lateness.p99), milliseconds(scan_time.p99), number(overruns)),
  );
  write(parts.moreTiming, more(timing));
}
