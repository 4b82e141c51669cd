// Keeps the page current, and says so when it is not.

import { byId, setText } from "./dom.js";
import { showHandOvers } from "./handovers.js";
import { showPeers } from "./peers.js";
import { offerRecovery, suggestBlock } from "./recovery.js";
import { showSectors } from "./sectors.js";
import { showStatus } from "./status.js";

const REFRESH_MS = 1000;
const TIMEOUT_MS = 4000;

/** @type {Date | undefined} */
let lastAnswer;

async function fetchState() {
  const deadline = new AbortController();
  const timer = setTimeout(() => deadline.abort(), TIMEOUT_MS);
  try {
    const response = await fetch("dashboard/state", { signal: deadline.signal });
    return response.ok ? await response.json() : undefined;
  } catch {
    return undefined;
  } finally {
    clearTimeout(timer);
  }
}

async function refresh() {
  const state = await fetchState();
  setTimeout(() => requestAnimationFrame(refresh), REFRESH_MS); // A hidden tab gets no frames.
  document.body.classList.toggle("stale", !state);
  byId("unreachable").hidden = Boolean(state);
  if (state) {
    lastAnswer = new Date();
    showStatus(state.status);
    showSectors(state.status);
    showPeers(state.peers);
    showHandOvers(state.status.hand_over, state.peers);
    suggestBlock(state.status);
  } else {
    const age = lastAnswer ? ` These figures are from ${lastAnswer.toLocaleTimeString()}.` : "";
    setText("unreachable", `The node is unreachable.${age} Check that it is running; this page keeps trying.`);
    setText("state", "Unreachable").className = "pill bad";
  }
}

offerRecovery();
refresh();
