// The table of peers.

import { byId, html, setChildren, setText } from "./dom.js";
import { bytes, count, duration, shortId } from "./format.js";
import { describeRuns } from "./sectors.js";

/**
 * The part of `dsn peers --json` that the page shows. A peer chooses its name, agent and addresses.
 * @typedef {object} Peer
 * @property {string} peer_id
 * @property {string | null} name
 * @property {string} role
 * @property {string | null} agent
 * @property {string[]} addresses
 * @property {boolean} connected
 * @property {boolean} relayed
 * @property {boolean} unreachable
 * @property {boolean} live
 * @property {boolean} doubted
 * @property {[number, number][]} sectors
 * @property {[number, number][]} pieces
 * @property {[number, number][]} handing_over
 * @property {boolean} sparing
 * @property {number | null} latency_ms
 * @property {number} received_bytes
 * @property {number} sent_bytes
 * @property {number | null} height
 * @property {boolean | null} inbound
 * @property {string | null} ban_reason
 * @property {number | null} banned_until
 */

const MOST_ROWS = 200;
const MOST_RUNS = 3;

/** @param {Peer[]} peers */
export function showPeers(peers) {
  const rank = (/** @type {Peer} */ peer) => (peer.ban_reason !== null ? 0 : peer.connected ? 1 : 2);
  const start = (/** @type {Peer} */ peer) => peer.sectors[0]?.[0] ?? 1024;
  const sorted = [...peers].sort((a, b) =>
    rank(a) - rank(b) || start(a) - start(b) || a.peer_id.localeCompare(b.peer_id));
  setChildren(byId("peers"), sorted.slice(0, MOST_ROWS).map(row));
  byId("peer-table").hidden = peers.length === 0;

  const ranked = (/** @type {number} */ n) => count(peers.filter((peer) => rank(peer) === n).length);
  const cut = peers.length > MOST_ROWS ? `; dsn peers lists the ${count(peers.length - MOST_ROWS)} not shown` : "";
  setText("peer-note", peers.length
    ? `${ranked(1)} connected, ${ranked(0)} banned${cut}`
    : "None yet. Start the node with --swarm or --bootstrap to join a swarm, or with --bitcoin-seeds.");
}

/** @param {Peer} peer */
function row(peer) {
  /** @type {(label: string, text: string) => Element} */
  const figure = (label, text) => html("td", { class: "number", "data-label": label }, text);
  const agent = peer.agent ?? "";
  // A Bitcoin peer is named by its address.
  const name = peer.role === "bitcoin" && peer.peer_id.length < 22 ? peer.peer_id : shortId(peer.peer_id);
  return html("tr", {},
    html("td", {},
      peer.name ? html("bdi", { class: "foreign" }, peer.name) : "",
      html("code", { title: [peer.peer_id, ...peer.addresses].join("\n") }, name),
      html("small", { class: "foreign", title: agent }, agent)),
    html("td", {}, holdings(peer)),
    figure("Latency", peer.latency_ms === null ? "–" : duration(peer.latency_ms)),
    figure("Received", bytes(peer.received_bytes)),
    figure("Sent", bytes(peer.sent_bytes)),
    state(peer));
}

/** @param {Peer} peer */
function holdings({ role, sectors, pieces, connected, live, height }) {
  if (!connected && !live) return "–";
  if (role === "bitcoin") return `Bitcoin peer at height ${count(height ?? 0)}`;
  if (role === "archive") return "Every block";
  if (role === "client") return "Nothing";
  if (pieces.length > 0) return `Parity pieces ${describeRuns(pieces.slice(0, MOST_RUNS))}`;
  if (sectors.length === 0) return "No full sector";
  return `Sectors ${describeRuns(sectors.slice(0, MOST_RUNS))}${sectors.length > MOST_RUNS ? ", …" : ""}`;
}

/** @param {Peer} peer */
function state({ ban_reason, banned_until, connected, relayed, unreachable, live, doubted, inbound, handing_over, sparing }) {
  if (ban_reason !== null) {
    const until = banned_until ? ` until ${new Date(banned_until * 1000).toLocaleString()}` : "";
    return html("td", { class: "bad", title: `Banned${until}` }, `Banned: ${ban_reason}`);
  }
  if (doubted) return html("td", { class: "warn" }, "Failed an audit");
  if (live && handing_over.length) return html("td", { class: "warn" }, "Handing over");
  if (live && sparing) return html("td", { class: "warn" }, "Near its cap");
  if (inbound !== null) return html("td", { class: "good" }, inbound ? "Inbound" : "Outbound");
  if (connected && unreachable) return html("td", { class: "warn" }, "Cannot be dialled");
  if (connected) return html("td", { class: "good" }, relayed ? "Relayed" : "Connected");
  return html("td", { class: "muted" }, live ? "Not connected" : "Gone");
}
