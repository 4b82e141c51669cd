// The nodes that are leaving or shrinking.

import { byId, setText } from "./dom.js";
import { bytes, roughTime, shortId } from "./format.js";

/**
 * @typedef {object} HandOver
 * @property {boolean} leaving
 * @property {string} stage
 * @property {string[]} takers
 * @property {number | null} bytes_left
 * @property {number | null} seconds_left
 * @property {number | null} lacking_bytes
 */

/** @param {HandOver} handOver */
function describe({ leaving, stage, takers, bytes_left, seconds_left, lacking_bytes }) {
  const left = bytes_left === null ? "" : `, with about ${bytes(bytes_left)} to go`;
  const time = seconds_left === null ? "" : `, in about ${roughTime(seconds_left)}`;
  /** @type {Record<string, string>} */
  const stages = {
    copying: `Its share is being copied by ${takers.join(", ") || "others"}${left}${time}.`,
    checking: "It is auditing the new copies.",
    done: leaving ? "It can be switched off." : "The others hold what it gives up.",
    "no-room": `The others lack ${lacking_bytes ? `about ${bytes(lacking_bytes)} of ` : ""}room.`,
  };
  return `This node is ${leaving ? "leaving" : "shrinking"}. ${stages[stage] ?? "It is waiting for others to take over."}`;
}

/**
 * @param {HandOver | null} own
 * @param {import("./peers.js").Peer[]} peers
 */
export function showHandOvers(own, peers) {
  const names = peers.filter((it) => it.live && it.handing_over.length).map((it) => it.name ?? shortId(it.peer_id));
  setText("own-hand-over", own ? describe(own) : "").hidden = !own;
  setText("other-hand-overs", `Handing over: ${names.join(", ")}`).hidden = names.length === 0;
  byId("hand-overs").hidden = !own && names.length === 0;
}
