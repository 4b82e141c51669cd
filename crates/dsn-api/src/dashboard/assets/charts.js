// The two plots of a recovery. They are drawn in the element's own pixels, so text keeps its size.

import { svg } from "./dom.js";
import { count } from "./format.js";

const MARGIN = { top: 8, right: 14, bottom: 22, left: 42 };

/**
 * Round values from 0 to at least `max`.
 * @param {number} max
 */
function ticks(max) {
  const rough = Math.max(max / 6, 1);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((n) => n * power >= rough) ?? 10);
  return Array.from({ length: Math.ceil(Math.max(max, 1) / step) + 1 }, (_, i) => i * step);
}

/**
 * Clears a plot and draws its vertical axis. Returns the maps from data to pixels; `x` takes 0 to 1.
 * @param {Element} plot
 * @param {number} maxY
 */
function frame(plot, maxY) {
  const { width, height } = plot.getBoundingClientRect();
  const levels = ticks(maxY);
  const bottom = height - MARGIN.bottom;
  /** @param {number} part */
  const x = (part) => MARGIN.left + part * (width - MARGIN.left - MARGIN.right);
  /** @param {number} value */
  const y = (value) => bottom - (value / Math.max(...levels)) * (bottom - MARGIN.top);
  /** @type {(part: number, text: string) => Element} */
  const label = (part, text) => svg("text", { x: x(part), y: height - 5, "text-anchor": "middle" }, text);
  plot.replaceChildren(...levels.flatMap((level) => [
    svg("line", { class: "grid", x1: x(0), x2: x(1), y1: y(level), y2: y(level) }),
    svg("text", { x: x(0) - 6, y: y(level) + 4, "text-anchor": "end" }, count(level)),
  ]));
  return { x, y, label };
}

/**
 * The paper's decoding figure. The dashed line is the limit of one transaction per codeword.
 * @param {Element} plot
 * @param {[number, number][]} curve codewords received and transactions peeled
 * @param {number} transactions
 */
export function drawCurve(plot, curve, transactions) {
  const [codewords, peeled] = curve[curve.length - 1] ?? [0, 0];
  const { x, y, label } = frame(plot, transactions);
  const marks = ticks(Math.max(codewords, transactions));
  const maxX = Math.max(...marks);
  const points = [[0, 0], ...curve].map(([c, p]) => `${x(c / maxX)},${y(p)}`).join(" ");
  // What no codeword accounts for is the node's own share.
  const own = Math.max(0, ...curve.map(([c, p]) => p - c));
  const limit = { x1: x(0), y1: y(own), x2: x((transactions - own) / maxX), y2: y(transactions) };
  plot.append(
    ...marks.map((mark) => label(mark / maxX, count(mark))),
    svg("line", { class: "ideal", ...limit }),
    svg("polygon", { class: "area", points: `${points} ${x(codewords / maxX)},${y(0)}` }),
    svg("polyline", { class: "trace", points }),
    svg("circle", { class: "mark", cx: x(codewords / maxX), cy: y(peeled), r: 3.5 }),
  );
  plot.setAttribute("aria-label", `${peeled} of ${transactions} transactions from ${codewords} codewords`);
}

/** The lowest degree of each bar. A soliton distribution has a long, thin tail. */
const BINS = [1, 2, 3, 4, 5, 9, 17];

/**
 * @param {Element} plot
 * @param {Record<string, number>} degrees codewords of each degree
 */
export function drawDegrees(plot, degrees) {
  const bars = BINS.map((low, i) => {
    const high = (BINS[i + 1] ?? Infinity) - 1;
    const inside = Object.entries(degrees).filter(([degree]) => low <= +degree && +degree <= high);
    const name = high === low ? `${low}` : high === Infinity ? `${low}+` : `${low}–${high}`;
    return { name, codewords: inside.reduce((sum, [, n]) => sum + n, 0) };
  });
  const { x, y, label } = frame(plot, Math.max(...bars.map((bar) => bar.codewords)));
  const width = Math.max((x(1) - x(0)) / bars.length - 6, 1);
  bars.forEach(({ name, codewords }, i) => {
    const middle = (i + 0.5) / bars.length;
    const box = { x: x(middle) - width / 2, y: y(codewords), width, height: y(0) - y(codewords) };
    const title = svg("title", {}, `Degree ${name}: ${count(codewords)}`);
    plot.append(svg("rect", { class: "mark", rx: 2, ...box }, title), label(middle, name));
  });
  plot.setAttribute("aria-label", bars.map((bar) => `degree ${bar.name}: ${bar.codewords}`).join(", "));
}
