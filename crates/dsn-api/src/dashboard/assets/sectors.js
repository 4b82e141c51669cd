// The map of the 1,024 sectors, coloured by their number of copies.

import { byId, html, setChildren, setText } from "./dom.js";
import { count, plural } from "./format.js";

/** The last colour stands for this many copies or more. */
const MOST = 5;

/** @param {[number, number][]} runs */
export const describeRuns = (runs) =>
  runs.map(([first, last]) => (first === last ? first : `${first}–${last}`)).join(", ");

/** @param {import("./status.js").Status} status */
export function showSectors({ sectors, repair_sectors, coverage: { copies, min_copies } }) {
  const own = [...sectors, ...repair_sectors];
  const map = byId("sectors");
  setChildren(map, copies.map((n, sector) => {
    const isOwn = own.some(([first, last]) => first <= sector && sector <= last);
    return html("i", {
      class: `cell copies-${Math.min(n, MOST)}${isOwn ? " own" : ""}`,
      title: `Sector ${sector}: ${plural(n, "copy", "copies")}${isOwn ? ", kept by this node" : ""}`,
    });
  }));
  map.setAttribute("aria-label", `Sectors have from ${min_copies} to ${Math.max(...copies)} copies`);

  const repairs = repair_sectors.length ? `, and ${describeRuns(repair_sectors)} as repair` : "";
  const mine = sectors.length ? ` This node keeps ${describeRuns(sectors)}${repairs}.` : "";
  setText("sector-note", `Each is a stripe through all of history.${mine}`);

  /** @type {(look: string, text: string) => Element} */
  const key = (look, text) => html("li", {}, html("i", { class: `cell ${look}` }), text);
  const levels = Array.from({ length: MOST + 1 }, (_, level) => {
    const name = level === MOST ? `${MOST} or more` : plural(level, "copy", "copies");
    const many = copies.filter((n) => Math.min(n, MOST) === level).length;
    return key(`copies-${level}`, many ? `${name} (${count(many)})` : name);
  });
  setChildren(byId("legend"), [...levels, key("own", "this node")]);
}
