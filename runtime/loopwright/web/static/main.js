// Shows the view that the address names: #/ for all loops, #/loops/NAME for one.

import { loopLink } from "./dom.js";
import { showPlace } from "./header.js";
import { loopView } from "./loop.js";
import { overview } from "./overview.js";
import { keepToken } from "./session.js";

let shown = new AbortController();

function route() {
  if (location.hash.startsWith("#token=")) {
    keepToken(location.hash.slice("#token=".length));
    history.replaceState(null, "", location.pathname); // out of the address bar, and of any bookmark
  }
  shown.abort();
  shown = new AbortController();
  const name = loopName();
  // Someone who opens the page of a single loop has no use for a list of one.
  const onSingle = location.hash ? null : (only) => location.replace(loopLink(only));
  const view = name ? loopView(name, shown.signal) : overview(shown.signal, onSingle);
  showPlace(name);
  document.getElementById("view").replaceChildren(view);
  scrollTo(0, 0);
  Object.assign(view.querySelector("h1"), { tabIndex: -1 }).focus({ preventScroll: true });
}

function loopName() {
  const escaped = location.hash.match(/^#\/loops\/(.+)/)?.[1] ?? "";
  try {
    return decodeURIComponent(escaped);
  } catch {
    return escaped;
  }
}

addEventListener("hashchange", route);
route();
