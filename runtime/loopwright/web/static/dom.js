// Building the page and wording its numbers. Text only ever goes in as text, never as markup.

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** A copy of a template, and its parts by their data-part names. */
export function stamp(id) {
  const root = document.getElementById(id).content.firstElementChild.cloneNode(true);
  const parts = { root };
  for (const part of root.querySelectorAll("[data-part]")) parts[part.dataset.part] = part;
  return parts;
}

/** Leaves an unchanged node alone, which keeps a selection, and keeps screen readers from repeating it. */
export function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

const listed = new WeakMap();

/** Fills `node` with an element for each item, unless it already shows just these. */
export function list(node, items, make) {
  const key = JSON.stringify(items);
  if (listed.get(node) !== key) node.replaceChildren(...items.map(make));
  listed.set(node, key);
}

export function amount(value, unit = "", decimals = null) {
  if (value === null) return "–";
  const plain = decimals === null || Math.abs(value) >= 1e9;
  const text = plain ? String(Number(value.toPrecision(6))) : value.toFixed(decimals).replace(/^-(?=[0.]+$)/, "");
  return `${text} ${unit}`.trim();
}

/** About four digits, and always as many, so that a reading does not jump about. */
function decimalsFor([low, high], typical) {
  const span = low === null || high === null ? Math.abs(typical) || 100 : high - low;
  const size = typical && Math.abs(typical) < span / 20 ? span / 10 : span;
  return Math.min(Math.max(3 - Math.floor(Math.log10(size)), 0), 12);
}

function position(value, [low, high]) {
  return `${(100 * Math.min(Math.max((value - low) / (high - low), 0), 1)).toFixed(1)}%`;
}

function showBar(bar, limits, value, mark = null) {
  bar.hidden = limits.includes(null);
  const [fill, marker] = bar.children;
  fill.style.width = value === null ? "0" : position(value, limits);
  if (!marker) return;
  marker.hidden = mark === null;
  marker.style.left = position(mark, limits);
}

const LATE_SCANS = 3;
const LATE_SECONDS = 2;

/** A loop's PV, setpoint, output and state, in the parts of those names. `now` is the server's time. */
export function showLoop(parts, loop, now) {
  const decimals = decimalsFor(loop.pv_limits, loop.setpoint);
  write(parts.pv, amount(loop.pv, loop.unit, decimals));
  write(parts.setpoint, amount(loop.setpoint, loop.unit, decimals));
  const [output, applied] = [loop.output, loop.applied].map((value) => amount(value, loop.output_unit, decimalsFor(loop.output_limits, 0)));
  const doubtful = !loop.confirmed && loop.output !== null;
  write(parts.output, output);
  write(parts.applied, !doubtful ? "" : loop.applied === null ? "Not confirmed" : `Last confirmed: ${applied}`);
  parts.applied.hidden = !doubtful;
  showBar(parts.pvBar, loop.pv_limits, loop.pv, loop.setpoint);
  showBar(parts.outputBar, loop.output_limits, doubtful ? loop.applied : loop.output);
  const old = loop.time !== null && now - loop.time > LATE_SCANS * loop.sample_time + LATE_SECONDS;
  const [text, look] = stateOf(loop, old);
  write(parts.state, text);
  parts.state.className = look;
  parts.root.classList.toggle("old", old);
  parts.root.classList.toggle("tripped", Boolean(loop.trip));
}

function stateOf(loop, old) {
  if (loop.trip) return ["Tripped", "badge"];
  if (loop.state === "waiting") return ["Waiting", "badge caution"];
  if (loop.alarms.length) return [`${capital(loop.state)}, alarm`, "badge"];
  if (old || loop.pv === null) return ["No reading", "badge caution"];
  if (loop.tune) return [`Tuning ${Math.round(100 * loop.tune.progress)} %`, "badge plain"];
  return [capital(loop.state), loop.state === "auto" ? "" : "badge plain"];
}

export const capital = (text) => text[0].toUpperCase() + text.slice(1);

export function gainsText({ kp, ti, td, b, c, n }) {
  const terms = [["kp", kp], ti && ["ti", ti, "s"], td && ["td", td, "s"], b !== 1 && ["b", b], c && ["c", c], td && n !== 10 && ["n", n]];
  return terms.filter(Boolean).map(([name, ...value]) => `${name} ${amount(...value)}`.replaceAll(" ", "\u00a0")).join(", ");
}

/** The number typed in a field, or undefined if it is empty. A field of type "number" would take 1,5 for 15. */
export function typed(input) {
  const text = input.value.trim();
  if (!text) return undefined;
  const value = Number(text.replace(",", "."));
  if (/^[+-]?[1-9]\d{0,2},\d{3}$/.test(text)) throw new Error(`"${text}" can be read in two ways; write it without a comma`);
  if (!/^[-+\d.,eE]+$/.test(text) || !Number.isFinite(value)) throw new Error(`"${text}" is not a number`);
  return value;
}

/** Seconds since 1970 in the browser's time zone, as YYYY-MM-DD HH:MM:SS.sss. */
export function localTime(seconds) {
  const date = new Date(1000 * seconds);
  return new Date(date - 60_000 * date.getTimezoneOffset()).toISOString().slice(0, 23).replace("T", " ");
}

export function timeText(seconds) {
  const text = localTime(seconds);
  return text.slice(text.startsWith(localTime(Date.now() / 1000).slice(0, 10)) ? 11 : 0, 19);
}

export const loopLink = (name) => `#/loops/${encodeURIComponent(name)}`;

export function showEvents(node, events, withSource) {
  list(node, events, ({ time, source, kind, text }) =>
    element(
      "li",
      { className: `event-${kind}` },
      element("time", {}, timeText(time)),
      withSource && source ? `${source}: ${text}` : text,
    ),
  );
}
