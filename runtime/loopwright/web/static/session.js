// Talking to the server: the token, commands, and polling. The token lasts as long as the tab.

import { write } from "./dom.js";

const POLL_WAIT = 5000; // milliseconds; after this a poll is given up, and the next one is sent
const COMMAND_WAIT = 30_000; // saving gains rewrites the configuration, which is slow for hundreds of loops

const dialog = document.getElementById("unlock");
const form = dialog.querySelector("form");
const lock = document.getElementById("lock");
let asking = null;
let declined = false;

export class Refusal extends Error {
  constructor(status, cause) {
    super(cause);
    this.status = status;
  }
}

export const loopPath = (name) => `/api/loops/${encodeURIComponent(name)}`;
export const unlocked = () => Boolean(sessionStorage.getItem("token"));

export function keepToken(token) {
  sessionStorage.setItem("token", /^[!-~]+$/.test(token) ? token : "");
  write(lock, unlocked() ? "Lock" : "Unlock");
}

export async function request(path, { method = "GET", body, wait = POLL_WAIT, token = sessionStorage.getItem("token") } = {}) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  if (body) headers["Content-Type"] = "application/json";
  if (method !== "GET") headers["X-Operator"] = encodeURIComponent(localStorage.getItem("operator") ?? "");
  const response = await fetch(path, { method, headers, body: JSON.stringify(body), signal: AbortSignal.timeout(wait) });
  const answer = await response.json();
  if (response.ok) return answer;
  if (response.status === 401 && token === sessionStorage.getItem("token")) keepToken("");
  throw new Refusal(response.status, answer.error);
}

/** Resolves to whether there is a token now. */
export function unlock() {
  if (unlocked()) return Promise.resolve(true);
  asking ??= new Promise((resolve) => {
    form.reset();
    form.operator.value = localStorage.getItem("operator") ?? "";
    write(form.querySelector(".message"), "");
    dialog.onclose = () => {
      asking = null;
      declined = !unlocked();
      resolve(unlocked());
    };
    dialog.showModal();
  });
  return asking;
}

/** For a server that needs the token even for reading: asks, unless the operator has said no. */
export function unlockToRead() {
  if (!declined) unlock();
}

/** Sends the `[method, path, body]` that `describe` gives, and shows any refusal in `message`. True if it was done. */
export async function command(message, describe) {
  write(message, "");
  let sent = false;
  try {
    const [method, path, body] = describe();
    if (!(await unlock())) return false;
    sent = true;
    write(message, (await request(path, { method, body, wait: COMMAND_WAIT })).warnings.join("\n"));
    dispatchEvent(new Event("commanded"));
    return true;
  } catch (error) {
    const unknown = sent && !(error instanceof Refusal);
    write(message, unknown ? "No answer came, so this may or may not have been done. Check the events." : error.message);
    return false;
  }
}

/**
 * Runs `job` every so many milliseconds until `signal` aborts, never twice at once, and not while the tab is hidden.
 * It also runs at once after a command, and when the function that is returned is called.
 */
export function poll(signal, every, job) {
  let timer;
  let running = false;
  let again = false;
  async function run() {
    if (running) return void (again = true);
    clearTimeout(timer);
    if (signal.aborted || document.hidden) return;
    running = true;
    try {
      await job();
    } catch (error) {
      if (!(error instanceof Refusal)) console.warn(error); // the page says so when values go stale
    }
    timer = setTimeout(run, again ? 0 : every);
    running = again = false;
  }
  addEventListener("commanded", run, { signal });
  document.addEventListener("visibilitychange", run, { signal });
  run();
  return run;
}

form.onsubmit = async (event) => {
  event.preventDefault();
  const token = form.token.value.trim();
  try {
    if (!/^[!-~]+$/.test(token)) throw new Refusal(401, "the token is wrong");
    await request("/api/rules", { token });
    localStorage.setItem("operator", form.operator.value.trim());
    keepToken(token);
    dialog.close();
  } catch (error) {
    write(form.querySelector(".message"), error instanceof Refusal ? error.message : "the server does not answer");
  }
};
form.cancel.onclick = () => dialog.close();
lock.onclick = () => {
  declined = false;
  if (unlocked()) keepToken("");
  else unlock();
};
keepToken(sessionStorage.getItem("token") ?? "");
