// @ts-check
// Shows the chart's values under the pointer or the arrow keys, and zooms into a stretch that is dragged over.
"use strict";

/** @typedef {{start: number, end: number, label: string, remarks: string[]}} Step */
/** @typedef {{name: string, colour: number, rates: [number, number][]}} Band */

/** @param {number} rate bits a second @returns {string} */
function showRate(rate) {
  const power = Math.min(5, Math.floor(Math.log10(Math.max(rate, 1)) / 3));
  return `${Number((rate / 1000 ** power).toPrecision(3))} ${["", "k", "M", "G", "T", "P"][power]}bit/s`;
}

/** @param {string} tag @param {string} className @param {(Node | string)[]} children @returns {HTMLElement} */
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** @param {HTMLElement} chart @returns {void} */
function enliven(chart) {
  /** @type {{steps: Step[], bands: Band[]}} */
  const { steps, bands } = JSON.parse(chart.dataset.values ?? "");
  const [plot, cursor, values] = [".plot", ".cursor", ".values"].map(
    (part) => /** @type {HTMLElement} */ (chart.querySelector(part)),
  );
  const [first, last] = [steps[0].start, steps[steps.length - 1].end];
  let shown = steps.length - 1;
  /** @type {{step: number, x: number, href: string | undefined} | undefined} */
  let grip;

  /** @param {number} time @returns {number} */
  const percent = (time) => (100 * (time - first)) / (last - first);

  /** @param {MouseEvent} event @returns {number} */
  function stepAt(event) {
    const box = plot.getBoundingClientRect();
    const time = first + ((last - first) * (event.clientX - box.left)) / box.width;
    const index = steps.findIndex((step) => time < step.end);
    return index < 0 ? steps.length - 1 : index;
  }

  /** @param {(Node | string)[]} name @param {number[]} rates @returns {HTMLElement} */
  function row(name, rates) {
    return element("tr", "", element("td", "", ...name), ...rates.map((rate) => element("td", "number", showRate(rate))));
  }

  /** @param {number} index @returns {void} */
  function show(index) {
    shown = Math.max(0, Math.min(steps.length - 1, index));
    const ends = [shown, grip?.step ?? shown];
    const [left, right] = [percent(steps[Math.min(...ends)].start), percent(steps[Math.max(...ends)].end)];
    Object.assign(cursor.style, { left: `${left}%`, width: `${right - left}%` });
    const sums = [0, 1].map((side) => bands.reduce((sum, band) => sum + band.rates[shown][side], 0));
    const head = ["In", "Out"].map((side) => element("th", "number", side));
    const present = bands.filter((band) => band.rates[shown].some(Boolean));
    const rows = present.map((band) => row([element("i", `colour-${band.colour}`), band.name], band.rates[shown]));
    values.replaceChildren(
      element("b", "", steps[shown].label),
      element("table", "", element("tr", "", element("th", ""), ...head), ...rows, row(["All"], sums)),
      ...steps[shown].remarks.map((remark) => element("p", "", remark)),
    );
    values.classList.toggle("left", percent(steps[shown].start) > 50);
    cursor.hidden = values.hidden = false;
  }

  /** @returns {void} */
  function hide() {
    cursor.hidden = values.hidden = true;
  }

  /** @param {number} from @param {number} to steps @returns {void} */
  function zoom(from, to) {
    const query = new URLSearchParams(location.search);
    query.delete("range");
    query.set("from", `@${steps[Math.max(0, from)].start}`);
    query.set("to", `@${steps[Math.min(steps.length - 1, to)].end}`);
    query.delete("step");
    location.assign(`?${query}#plot`);
  }

  plot.addEventListener("pointermove", (event) => show(stepAt(event)));
  plot.addEventListener("pointerdown", (event) => {
    // A finger's tap asks for the values; the legend has the bands' links.
    if (event.pointerType === "mouse" && event.button === 0) {
      grip = { step: stepAt(event), x: event.clientX, href: /** @type {HTMLElement} */ (event.target).dataset.href };
      // So that a drag goes on past the edge.
      plot.setPointerCapture(event.pointerId);
    }
    show(stepAt(event));
  });
  plot.addEventListener("pointerup", (event) => {
    const held = grip;
    grip = undefined;
    if (held && Math.abs(event.clientX - held.x) > 8) zoom(Math.min(held.step, shown), Math.max(held.step, shown));
    else if (held?.href) location.assign(held.href);
  });
  plot.addEventListener("pointercancel", () => (grip = undefined));
  plot.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && hide());
  plot.addEventListener("blur", hide);
  plot.addEventListener("keydown", (event) => {
    const leap = Math.ceil(steps.length / 12);
    /** @type {Record<string, () => void>} */
    const actions = {
      ArrowLeft: () => show(values.hidden ? shown : shown - 1),
      ArrowRight: () => show(values.hidden ? shown : shown + 1),
      PageUp: () => show(shown - leap),
      PageDown: () => show(shown + leap),
      Home: () => show(0),
      End: () => show(steps.length - 1),
      Enter: () => zoom(shown - leap, shown + leap),
      Escape: () => ((grip = undefined), hide()),
    };
    // With a modifier, the key is the browser's: Alt+Left goes back.
    if (event.key in actions && !(event.altKey || event.ctrlKey || event.metaKey || event.shiftKey)) {
      event.preventDefault();
      actions[event.key]();
    }
  });
  if (location.hash === "#plot") plot.focus({ preventScroll: true });
}

document.querySelectorAll("figure[data-values]").forEach((chart) => enliven(/** @type {HTMLElement} */ (chart)));
