// The header, the tiles and the footer.

import { byId, html, setChildren, setText } from "./dom.js";
import { bytes, count, percent, plural } from "./format.js";

/**
 * The part of `dsn status --json` that the page shows.
 * @typedef {object} Status
 * @property {string} network
 * @property {string} role
 * @property {number} factor
 * @property {string} placement
 * @property {string[]} addresses
 * @property {{height: number}} base
 * @property {{height: number, hash: string} | null} tip
 * @property {number} swarm_height
 * @property {{first: number, last: number} | null} window
 * @property {[number, number][]} sectors
 * @property {[number, number][]} repair_sectors
 * @property {boolean} synced
 * @property {number} missing_blocks
 * @property {number} disk_bytes
 * @property {number | null} chain_bytes
 * @property {Coverage} coverage
 * @property {{accuracy: Accuracy | null}} ledger
 * @property {string[]} warnings
 */

/**
 * @typedef {object} Coverage
 * @property {number} min_copies
 * @property {number} wanted_copies
 * @property {number} tolerated_failures
 * @property {number} holders
 * @property {number} archives
 * @property {number} whole_copies
 * @property {number[]} copies
 */

/**
 * @typedef {object} Accuracy
 * @property {number} blocks
 * @property {number} inputs
 * @property {number} fraction
 */

/** @param {Status} status */
export function showStatus(status) {
  document.title = `dsn · ${status.network}${status.tip ? ` · ${count(status.tip.height)}` : ""}`;
  const role = status.role === "archive" ? "archive" : `keeps 1/${status.factor} of history`;
  setText("role", `${status.network} · ${role}`);
  setText("tip-hash", status.tip?.hash ?? "unknown");
  setText("join", status.addresses[0] ?? "no address yet");
  setChildren(byId("warnings"), status.warnings.map((warning) => html("li", {}, warning)));
  byId("warnings").hidden = status.warnings.length === 0;
  showSync(status);
  showDisk(status);
  showCopies(status);
  showAccuracy(status);
}

/** @param {Status} status */
function showSync({ base, tip, swarm_height, synced, missing_blocks, window }) {
  const behind = Math.max(swarm_height - (tip ?? base).height, 0);
  const total = (tip ?? base).height + behind - base.height + 1;
  const done = tip ? Math.max(total - behind - missing_blocks, 0) / total : 0;
  const kept = window ? `Newest ${plural(window.last - window.first + 1, "block")} kept whole` : "";
  const lacking = tip ? `${percent(done)}, ${plural(behind + missing_blocks, "block")} to go` : "Waiting for headers";
  setText("state", synced ? "Synced" : "Syncing").className = synced ? "pill good" : "pill warn";
  setText("tip", tip ? count(tip.height) : "–");
  setText("sync", synced && behind === 0 ? kept : lacking);
  byId("sync-bar").setAttribute("value", `${done}`);
}

/** @param {Status} status */
function showDisk({ disk_bytes, chain_bytes }) {
  setText("disk", bytes(disk_bytes));
  setText("chain", chain_bytes ? `The chain is about ${bytes(chain_bytes)}` : "The chain's size is not known yet");
  byId("disk-bar").setAttribute("value", `${chain_bytes ? disk_bytes / chain_bytes : 0}`);
}

/** @param {Status} status */
function showCopies({ placement, coverage }) {
  const { min_copies, wanted_copies, tolerated_failures, holders, archives } = coverage;
  if (placement !== "sectors") {
    setText("copies", "–").className = "figure";
    setText("margin", `Under ${placement} placement, shares do not follow sectors`);
    return;
  }
  const tone = min_copies === 0 ? "bad" : min_copies < wanted_copies ? "warn" : "";
  setText("copies", plural(min_copies, "copy", "copies")).className = `figure ${tone}`;
  let margin = `Any ${tolerated_failures} of ${plural(holders, "holder")} can vanish with nothing lost`;
  if (min_copies === 1) margin = "One more loss would leave a gap in history";
  if (min_copies === 0) margin = coverage.whole_copies ? "History still depends on a full node" : "Some history has no live holder";
  setText("margin", margin);
}

/** @param {Status} status */
function showAccuracy({ ledger: { accuracy } }) {
  setText("accuracy", accuracy ? percent(accuracy.fraction) : "–");
  setText("judged", accuracy
    ? `Of ${plural(accuracy.inputs, "input")} in ${plural(accuracy.blocks, "new block")}, checkable from the window`
    : "Measured once a new block arrives");
}
