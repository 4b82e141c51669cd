// The header, the tiles and the footer.

import { byId, html, setChildren, setText } from "./dom.js";
import { bytes, count, percent, plural, roughTime } from "./format.js";

/**
 * The part of `dsn status --json` that the page shows.
 * @typedef {object} Status
 * @property {string} network
 * @property {string | null} name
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
 * @property {[number, number][]} pieces
 * @property {boolean} synced
 * @property {boolean} healthy
 * @property {{bytes_per_second: number, seconds_left: number | null} | null} progress
 * @property {number} missing_blocks
 * @property {number} disk_bytes
 * @property {number | null} chain_bytes
 * @property {Coverage} coverage
 * @property {{accuracy: Accuracy | null}} ledger
 * @property {string[]} warnings
 * @property {number} unrecoverable_blocks
 * @property {number} at_risk_blocks
 * @property {import("./handovers.js").HandOver | null} hand_over
 * @property {{upload: MonthlyUse, download: MonthlyUse}} month
 */

/** @typedef {{used_bytes: number, cap_bytes: number | null}} MonthlyUse */

/**
 * @typedef {object} Coverage
 * @property {number} min_copies
 * @property {number} wanted_copies
 * @property {number} tolerates
 * @property {number} parity_holders
 * @property {number} distinct_pieces
 * @property {number} holders
 * @property {number} archives
 * @property {number} whole_copies
 * @property {number[]} copies
 * @property {number[]} piece_copies
 */

/**
 * @typedef {object} Accuracy
 * @property {number} blocks
 * @property {number} inputs
 * @property {number} fraction
 */

/** @param {MonthlyUse} use */
const monthly = ({ used_bytes, cap_bytes }) => `${bytes(used_bytes)}${cap_bytes ? ` of ${bytes(cap_bytes)}` : ""}`;

/** @param {Status} status */
export function showStatus(status) {
  document.title = `dsn · ${status.network}${status.tip ? ` · ${count(status.tip.height)}` : ""}`;
  const role = status.role === "archive" ? "archive" : `keeps 1/${status.factor} of history`;
  setText("role", [status.name, status.network, role].filter(Boolean).join(" · "));
  setText("month", `This month: sent ${monthly(status.month.upload)}, received ${monthly(status.month.download)}`);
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
function showSync({ base, tip, swarm_height, synced, healthy, missing_blocks, progress, repair_sectors, window }) {
  const behind = Math.max(swarm_height - (tip ?? base).height, 0);
  const total = (tip ?? base).height + behind - base.height + 1;
  const done = tip ? Math.max(total - behind - missing_blocks, 0) / total : 0;
  const kept = window ? `Newest ${plural(window.last - window.first + 1, "block")} kept whole` : "";
  const left = typeof progress?.seconds_left === "number" ? `, about ${roughTime(progress.seconds_left)} left` : "";
  const rate = progress ? ` at ${bytes(progress.bytes_per_second)}/s${left}` : "";
  const work = healthy && repair_sectors.length ? "Repairing" : "Syncing";
  const lacking = tip ? `${percent(done)}, ${plural(behind + missing_blocks, "block")} to go${rate}` : "Waiting for headers";
  setText("state", synced ? "Synced" : work).className = synced ? "pill good" : "pill warn";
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
function showCopies({ placement, coverage, unrecoverable_blocks, at_risk_blocks }) {
  const { min_copies, wanted_copies, tolerates, holders, parity_holders, distinct_pieces } = coverage;
  if (placement === "soliton") {
    setText("copies", "–").className = "figure";
    setText("margin", `Under ${placement} placement, shares do not follow sectors`);
    return;
  }
  const isLost = min_copies === 0 && distinct_pieces < 256;
  const tone = isLost ? "bad" : tolerates + 1 < wanted_copies ? "warn" : "";
  const copies = min_copies === 0 && !isLost ? "In parity" : plural(min_copies, "copy", "copies");
  setText("copies", copies).className = `figure ${tone}`;
  let margin = `Any ${tolerates} of ${plural(holders + parity_holders, "holder")} can vanish with nothing lost`;
  if (tolerates === 0) margin = "One more loss would leave a gap in history";
  if (isLost) margin = coverage.whole_copies ? "History still depends on a full node" : "Some history has no live holder";
  if (at_risk_blocks && !isLost) margin += `: ${plural(at_risk_blocks, "block")} at risk`;
  if (unrecoverable_blocks) margin += `: ${plural(unrecoverable_blocks, "block")} cannot be recovered`;
  setText("margin", margin);
}

/** @param {Status} status */
function showAccuracy({ ledger: { accuracy } }) {
  setText("accuracy", accuracy ? percent(accuracy.fraction) : "–");
  setText("judged", accuracy
    ? `Of ${plural(accuracy.inputs, "input")} in ${plural(accuracy.blocks, "new block")}, checkable from the window`
    : "Measured once a new block arrives");
}
