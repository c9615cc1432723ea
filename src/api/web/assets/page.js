// @ts-check
// Printing, and keeping the overview up to date.
"use strict";

const REFRESH_MS = 5000;

/** @param {HTMLElement} live @returns {void} */
function keepFresh(live) {
  const unanswered = /** @type {HTMLElement} */ (document.getElementById("unanswered"));
  let fetched = Date.now();

  /** @returns {void} */
  function showAge() {
    const seconds = Math.max(0, Math.round((Date.now() - fetched) / 1000));
    const age = seconds < 120 ? `${seconds} s` : `${Math.round(seconds / 60)} min`;
    live.querySelector("#age")?.replaceChildren(`, ${age} ago`);
  }

  /** @returns {Promise<HTMLElement | null>} */
  async function fetchAgain() {
    // An address with a password in it cannot be fetched, and the browser remembers that anyway.
    const answer = await fetch(location.origin + location.pathname, { signal: AbortSignal.timeout(REFRESH_MS) });
    return new DOMParser().parseFromString(await answer.text(), "text/html").getElementById("live");
  }

  /** @returns {Promise<void>} */
  async function refresh() {
    const fresh = await fetchAgain().catch(() => null);
    unanswered.hidden = fresh !== null;
    live.classList.toggle("stale", fresh === null);
    if (fresh) {
      const focused = [...live.querySelectorAll("a")].findIndex((link) => link === document.activeElement);
      live.replaceChildren(...fresh.childNodes);
      live.querySelectorAll("a")[focused]?.focus({ preventScroll: true });
      fetched = Date.now();
      showAge();
    }
    setTimeout(refresh, REFRESH_MS);
  }

  showAge();
  setInterval(showAge, 1000);
  setTimeout(refresh, REFRESH_MS);
}

const live = document.getElementById("live");
if (live) keepFresh(live);

for (const button of /** @type {NodeListOf<HTMLElement>} */ (document.querySelectorAll("button.print"))) {
  button.hidden = false;
  button.addEventListener("click", () => print());
}

// A page that the browser has kept for going back would show what was typed before leaving it.
addEventListener("pageshow", (event) => event.persisted && document.querySelectorAll("form").forEach((form) => form.reset()));
