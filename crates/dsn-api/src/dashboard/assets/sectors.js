// The maps of the 1,024 sectors and the 1,024 parity pieces, coloured by their number of copies.

import { byId, html, setChildren, setText } from "./dom.js";
import { count, plural } from "./format.js";

/** The last colour stands for this many copies or more. */
const MOST = 5;

/** @param {[number, number][]} runs */
export const describeRuns = (runs) =>
  runs.map(([first, last]) => (first === last ? first : `${first}–${last}`)).join(", ");

/**
 * @param {string} id
 * @param {string} noun
 * @param {number[]} copies
 * @param {[number, number][]} own
 * @param {boolean} mayLack Whether history is safe without those that nobody holds.
 */
function drawMap(id, noun, copies, own, mayLack) {
  setChildren(byId(id), copies.map((n, at) => {
    const isOwn = own.some(([first, last]) => first <= at && at <= last);
    const look = mayLack && n === 0 ? "awaited" : `copies-${Math.min(n, MOST)}`;
    return html("i", {
      class: `cell ${look}${isOwn ? " own" : ""}`,
      title: `${noun} ${at}: ${plural(n, "copy", "copies")}${isOwn ? ", kept by this node" : ""}`,
    });
  }));
  byId(id).setAttribute("aria-label", `${noun}s have from ${Math.min(...copies)} to ${Math.max(...copies)} copies`);
}

/** @param {import("./status.js").Status} status */
export function showSectors({ sectors, repair_sectors, pieces, coverage: { copies, piece_copies, distinct_pieces } }) {
  drawMap("sectors", "Sector", copies, [...sectors, ...repair_sectors], distinct_pieces >= 256);
  drawMap("pieces", "Piece", piece_copies, pieces, true);
  byId("parity").hidden = piece_copies.length === 0;
  const ownPieces = pieces.length ? ` This node keeps ${describeRuns(pieces)}.` : "";
  setText("piece-note", `${count(distinct_pieces)} are held, and any 256 rebuild every block.${ownPieces}`);

  const repairs = repair_sectors.length ? `, and ${describeRuns(repair_sectors)} as repair` : "";
  const mine = sectors.length ? ` This node keeps ${describeRuns(sectors)}${repairs}.` : "";
  setText("sector-note", `Each is a stripe through all of history.${mine}`);

  /** @type {(look: string, text: string) => Element} */
  const key = (look, text) => html("li", {}, html("i", { class: `cell ${look}` }), text);
  const levels = Array.from({ length: MOST + 1 }, (_, level) => {
    const name = level === MOST ? `${MOST} or more` : plural(level, "copy", "copies");
    const many = copies.filter((n) => Math.min(n, MOST) === level).length;
    return key(level === 0 && distinct_pieces >= 256 ? "awaited" : `copies-${level}`, many ? `${name} (${count(many)})` : name);
  });
  setChildren(byId("legend"), [...levels, key("own", "this node")]);
}
