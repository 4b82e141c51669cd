// Recovers a block, and shows each report that the node streams meanwhile.

import { drawCurve, drawDegrees } from "./charts.js";
import { byId, html, setChildren, setText } from "./dom.js";
import { bytes, count, duration, plural, sentence, shortId } from "./format.js";

/**
 * One line of the stream. The last has `bytes` or `error`.
 * @typedef {object} Update
 * @property {number} height
 * @property {string} hash
 * @property {number} seconds
 * @property {number} transactions
 * @property {number} peeled
 * @property {number} codewords
 * @property {number} coded
 * @property {number} pieces
 * @property {number} wire_bytes
 * @property {number} round_trips
 * @property {[number, number][]} curve
 * @property {Record<string, number>} degrees
 * @property {{peer: string, bytes: number, codewords: number, pieces: number}[]} peers
 * @property {number} [bytes]
 * @property {string} [source]
 * @property {string} [error]
 */

/** The node writes several lines a second, so this long a silence means that it has gone. */
const SILENCE_MS = 10_000;

/** @type {AbortController | undefined} */
let running;
/** @type {Update | undefined} */
let shown;

export function offerRecovery() {
  byId("recover").addEventListener("submit", (event) => {
    event.preventDefault();
    const value = (/** @type {string} */ id) => /** @type {HTMLInputElement} */ (byId(id)).value;
    // The page shows heights with commas, so they may be pasted that way.
    recover(value("block").replace(/[\s,]/g, ""), value("strategy"));
  });
  window.addEventListener("resize", () => shown && draw(shown));
}

/**
 * Suggests the newest block that takes a recovery, until the user has a wish of their own.
 * @param {import("./status.js").Status} status
 */
export function suggestBlock({ base, window }) {
  const input = /** @type {HTMLInputElement} */ (byId("block"));
  if (window && window.first > base.height && !input.defaultValue) input.defaultValue = `${window.first - 1}`;
}

/**
 * @param {string} block
 * @param {string} strategy
 */
async function recover(block, strategy) {
  running?.abort();
  const run = (running = new AbortController());
  shown = undefined;
  byId("download").hidden = byId("recovery").hidden = true;
  say("muted", "Asking peers…");
  let watchdog = setTimeout(() => run.abort(), SILENCE_MS);
  let finished = false;
  try {
    const response = await fetch("dashboard/recover", {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify({ block, strategy }),
      signal: run.signal,
    });
    if (!response.ok || !response.body) {
      say("bad", sentence(await response.text()));
      return;
    }
    for await (const line of lines(response.body)) {
      clearTimeout(watchdog);
      watchdog = setTimeout(() => run.abort(), SILENCE_MS);
      finished = show(JSON.parse(line));
    }
    if (!finished) throw new Error("the stream ended early");
  } catch {
    if (running === run) say("bad", "The node stopped answering before the block was complete.");
  } finally {
    clearTimeout(watchdog);
  }
}

/** @param {ReadableStream<Uint8Array>} body */
async function* lines(body) {
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  let partial = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const complete = (partial + chunk.value).split("\n");
    partial = complete.pop() ?? "";
    yield* complete;
  }
}

/**
 * @param {string} tone
 * @param {string} text
 */
function say(tone, text) {
  setText("outcome", text).className = tone;
}

/**
 * Returns whether this update is the last.
 * @param {Update} update
 */
function show(update) {
  const name = `Block ${count(update.height)}`;
  shown = update;
  byId("recovery").hidden = update.wire_bytes === 0 || update.source === "bitcoin-peer";
  draw(update);
  if (update.error !== undefined) {
    say("bad", sentence(update.error));
  } else if (update.bytes !== undefined) {
    let how = "is whole again and matches its header.";
    if (update.source === "local") how = "is on this node already, so no peer was asked.";
    if (update.source === "bitcoin-peer") how = "came from a Bitcoin peer, as the swarm lacks it, and matches its header.";
    say("good", `${name} ${how}`);
    const link = setText("download", `Download ${bytes(update.bytes)}`);
    link.setAttribute("href", `rest/block/${update.hash}.bin`);
    link.setAttribute("download", `${update.height}.bin`);
    link.hidden = false;
  } else {
    say("muted", `${name} is on its way…`);
    return false;
  }
  return true;
}

/** @param {Update} update */
function draw(update) {
  const cost = update.bytes ? ` (${(update.wire_bytes / update.bytes).toFixed(2)}×)` : "";
  const totals = {
    Transactions: update.transactions ? `${count(update.peeled)} of ${count(update.transactions)}` : "–",
    ...(update.pieces
      ? { "Parity pieces": count(update.pieces) }
      : { Codewords: count(update.codewords), "Above degree 1": count(update.coded) }),
    "On the wire": bytes(update.wire_bytes) + cost,
    "Round trips": count(update.round_trips),
    Time: duration(update.seconds * 1000),
  };
  setChildren(byId("totals"), Object.entries(totals).map(([name, value]) =>
    html("div", {}, html("dt", {}, name), html("dd", {}, value))));

  byId("gathered").hidden = update.pieces === 0;
  byId("peeling").hidden = byId("by-degree").hidden = update.pieces > 0;
  drawPieces(update);
  drawCurve(byId("curve"), update.curve, update.transactions);
  drawDegrees(byId("degrees"), update.degrees);

  const senders = [...update.peers].sort((a, b) => b.bytes - a.bytes);
  setChildren(byId("senders"), senders.map((sender) => html("li", {},
    html("code", { title: sender.peer }, shortId(sender.peer)),
    html("span", { class: "muted" }, `${sender.pieces ? plural(sender.pieces, "piece") : plural(sender.codewords, "codeword")}, ${bytes(sender.bytes)}`),
    html("progress", { value: sender.bytes, max: senders[0].bytes || 1, "aria-hidden": "true" }),
  )));
}

/**
 * A cell for each piece that is needed, in a colour for each sender.
 * @param {Update} update
 */
function drawPieces({ peers, pieces }) {
  const senders = peers.filter((sender) => sender.pieces > 0);
  const looks = senders.flatMap((sender, at) => Array(sender.pieces).fill(`copies-${3 + 2 * (at % 2)}`));
  const cells = Array.from({ length: 256 }, (_, at) => html("i", { class: `cell ${looks[at] ?? "awaited"}` }));
  setChildren(byId("gathered-pieces"), cells);
  byId("gathered-pieces").setAttribute("aria-label", `${plural(pieces, "piece")} received`);
}
