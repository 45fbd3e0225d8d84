// One loop: its faceplate, gains and events, with the trend and the tuning beside them.

import { amount, element, gainsText, list, showEvents, showLoop, stamp, timeText, typed, write } from "./dom.js";
import { fetchValues } from "./header.js";
import { command, loopPath, poll, request } from "./session.js";
import { trend } from "./trend.js";
import { tuning } from "./tuning.js";

const VALUES_EVERY = 500;
const EVENTS_EVERY = 2000;

export function loopView(name, signal) {
  const parts = stamp("loop");
  const path = loopPath(name);
  let followers = null;
  let state = null;
  write(parts.name, name);
  parts.root.hidden = true; // until the first values come, a press on its controls would do nothing
  poll(signal, VALUES_EVERY, async () => {
    const loop = await fetchValues(path, VALUES_EVERY, signal).catch((error) => {
      if (error.status === 404) parts.root.hidden = true;
      throw error;
    });
    if (signal.aborted) return;
    parts.root.hidden = false;
    if (!followers) parts.name.focus({ preventScroll: true });
    followers ??= [faceplate, gains, trend, tuning].map((make) => make(parts, path, signal, loop));
    for (const follow of followers) follow(loop);
    if (state && state !== loop.state) refreshEvents();
    state = loop.state;
  });
  const refreshEvents = poll(signal, EVENTS_EVERY, async () => {
    showEvents(parts.events, (await request(`${path}/events`)).events, false);
  });
  return parts.root;
}

function faceplate(parts, path) {
  const change = (body, message = parts.message) => command(message, () => ["PATCH", path, body()]);
  for (const [key, form] of [["setpoint", parts.setpointForm], ["output", parts.outputForm]]) {
    form.onsubmit = async (event) => {
      event.preventDefault();
      if (!form.entry.value.trim()) return form.entry.focus();
      if (await change(() => ({ [key]: typed(form.entry) }))) form.reset();
    };
  }
  for (const mode of ["auto", "manual"]) parts[mode].onclick = () => change(() => ({ mode }));
  parts.acknowledge.onclick = () => change(() => ({ acknowledge: true }), parts.tripMessage);

  return (loop) => {
    showLoop(parts, loop, loop.now);
    write(parts.unit, loop.unit);
    write(parts.outputUnit, loop.output_unit);
    for (const [key, unit] of [["pv", loop.unit], ["output", loop.output_unit]]) {
      const [low, high] = loop[`${key}_limits`].map((limit) => (limit === null ? "" : amount(limit, unit)));
      write(parts[`${key}Low`], low);
      write(parts[`${key}High`], high);
    }
    parts.alarmPanel.hidden = !loop.alarms.length;
    list(parts.alarms, loop.alarms, ({ text }) => element("li", {}, element("strong", {}, "Alarm: "), text));
    parts.trip.hidden = !loop.trip;
    if (!loop.trip) write(parts.tripMessage, "");
    const afterwards = loop.trip ? `. Once acknowledged, the loop goes on in ${loop.mode}.` : "";
    write(parts.tripText, (loop.trip?.text ?? "") + afterwards);
    offer(parts.setpointForm, !loop.setpoint_from, "New setpoint", `Set by ${loop.setpoint_from}`);
    offer(parts.outputForm, loop.state === "manual", "New output", loop.mode === "manual" ? `Not while ${loop.state}` : "Only in manual");
    for (const mode of ["auto", "manual"]) {
      parts[mode].setAttribute("aria-pressed", loop.mode === mode);
      parts[mode].disabled = Boolean(loop.mode_from) || (mode === "auto" && !loop.gains);
    }
    const facts = [
      loop.state === "waiting" && "Waiting for a first reading from the device.",
      loop.working_setpoint !== null && loop.state === "auto" && loop.working_setpoint !== loop.setpoint &&
        `Ramping to the setpoint, now at ${amount(Number(loop.working_setpoint.toPrecision(4)), loop.unit)}.`,
      loop.inner && `The output is the setpoint of ${loop.inner}.`,
      loop.mode_from && "The device chooses the mode.",
      `Sampled every ${amount(loop.sample_time, "s")}.`,
      `On a trip the output ${loop.safe === "hold" ? "is held" : `goes to ${amount(loop.safe, loop.output_unit)}`}.`,
    ];
    write(parts.facts, facts.filter(Boolean).join(" "));
  };
}

function offer(form, possible, invitation, obstacle) {
  for (const control of form.elements) control.disabled = !possible;
  form.entry.placeholder = possible ? invitation : obstacle;
  if (!possible) form.reset();
}

function gains(parts, path) {
  const form = parts.rollBack;
  let listedFor = null;
  let earlier = [];
  const showChosen = () => write(parts.earlierGains, earlier.length ? gainsText(earlier[form.number.selectedIndex].gains) : "");
  form.number.onchange = showChosen;
  form.onsubmit = (event) => {
    event.preventDefault();
    command(parts.gainsMessage, () => ["POST", `${path}/rollback`, { number: Number(form.number.value) }]);
  };

  async function listEarlier(present) {
    listedFor = present;
    try {
      earlier = (await request(`${path}/gains`)).earlier.filter((each) => gainsText(each.gains) !== present);
    } catch {
      listedFor = null;
      return;
    }
    list(form.number, earlier, (each) => element("option", { value: each.number }, `In use until ${timeText(each.replaced_at)}`));
    form.hidden = !earlier.length;
    showChosen();
  }

  return (loop) => {
    const present = loop.gains ? gainsText(loop.gains) : "None yet. A relay test finds them.";
    write(parts.gains, present);
    if (present !== listedFor) listEarlier(present);
  };
}
