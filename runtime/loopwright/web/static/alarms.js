// The list of trips and alarms. Marking one as seen moves no output; Reset lets a tripped loop control again.

import { bytes, element, list, loopLink, stamp, write } from "./dom.js";
import { command, loopPath } from "./session.js";
import { capital, counted, timeText } from "./words.js";

const MAX_ROWS = 200;
const MAX_REASONS = 5;

/** For all loops, or for the `only` one. Returns the panel, and a function that fills it. */
export function alarmPanel(only) {
  const parts = stamp("alarm-panel");
  const send = (...request) => command(parts.alarmMessage, () => request);
  let newest = 0; // an entry that comes after this one was drawn cannot have been seen

  parts.allSeen.onclick = () => send("POST", "/api/alarms/seen", { up_to: newest, loop: only });
  parts.resetAll.onclick = async () => {
    const answer = await send("POST", "/api/alarms/reset");
    // What holds a trip now need not be what caused it, which is all that its entry says.
    const left = Object.entries(answer?.left ?? {}).map(([loop, why]) => `${loop}: ${why}`);
    if (!left.length) return;
    const more = left.length > MAX_REASONS ? [`and ${left.length - MAX_REASONS} more`] : [];
    const lines = [`${counted(left.length, "loop")} could not be reset:`, ...left.slice(0, MAX_REASONS), ...more];
    write(parts.alarmMessage, [parts.alarmMessage.textContent, ...lines].filter(Boolean).join("\n"));
  };

  function row({ id, loop, kind, text, detail, time, active, cleared_at, seen, latched, count, mode }) {
    const item = stamp("alarm");
    item.root.className = [active || latched ? "standing" : "cleared", seen ? "" : "not-seen"].join(" ");
    write(item.kind, capital(kind));
    write(item.time, time === null ? "Earlier run" : timeText(time));
    item.text.append(...(only ? [capital(text)] : [loopLink(loop), `: ${text}`]), bytes(detail) || "");
    const notes = [
      active ? "Active" : `Cleared at ${timeText(cleared_at)}`,
      seen ? "seen" : "not seen",
      count > 1 && `came ${count} times`,
      latched && `Reset puts the loop back in ${mode}`,
    ];
    write(item.notes, notes.filter(Boolean).join(" · "));
    Object.assign(item.seen, { hidden: seen, onclick: () => send("POST", "/api/alarms/seen", { ids: [id] }) });
    Object.assign(item.reset, { hidden: !latched, onclick: () => send("PATCH", loopPath(loop), { acknowledge: true }) });
    return item.root;
  }

  /** `faults` are those of no loop, each as its text and its detail. */
  function show(entries, loops, faults = []) {
    const modes = new Map(loops.map((loop) => [loop.name, loop.mode]));
    const standing = entries.filter((entry) => entry.active || entry.latched);
    const shown = [...standing, ...entries.filter((entry) => !entry.active && !entry.latched)].slice(0, MAX_ROWS);
    const unseen = entries.filter((entry) => !entry.seen).length;
    const cleared = entries.filter((entry) => entry.latched && !entry.active).length;
    newest = entries[0]?.id ?? 0;
    list(parts.faults, faults, ([text, detail]) => element("li", {}, text, bytes(detail)));
    list(parts.alarms, shown.map((entry) => ({ ...entry, mode: entry.latched && modes.get(entry.loop) })), row);
    const counts = [shown.length < entries.length && `${shown.length} of ${entries.length} shown`, unseen && `${unseen} not seen`];
    write(parts.alarmCount, counts.filter(Boolean).join(" · "));
    parts.allSeen.hidden = unseen < 2;
    parts.resetAll.hidden = Boolean(only) || !cleared;
    write(parts.resetAll, `Reset all that have cleared (${cleared})`);
    parts.root.classList.toggle("standing", standing.length + faults.length > 0);
    parts.root.hidden = !entries.length && !faults.length;
    if (parts.root.hidden) write(parts.alarmMessage, "");
  }

  return [parts.root, show];
}
