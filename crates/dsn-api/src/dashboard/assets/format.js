// Figures as people read them.

/** @param {number} n */
export const count = (n) => n.toLocaleString("en");

/** @type {(n: number, one: string, many?: string) => string} */
export const plural = (n, one, many = `${one}s`) => `${count(n)} ${n === 1 ? one : many}`;

/**
 * Rounded down, so that only the whole reads as 100%.
 * @param {number} fraction
 */
export const percent = (fraction) => `${Math.floor(fraction * 1000 + 1e-9) / 10}%`;

/** @param {number} n */
export function bytes(n) {
  const units = ["B", "kB", "MB", "GB", "TB"];
  const rounded = Number(n.toPrecision(3));
  const step = Math.min(Math.floor(Math.log10(Math.max(rounded, 1)) / 3), units.length - 1);
  return `${rounded / 1000 ** step} ${units[step]}`;
}

/** @param {number} ms */
export const duration = (ms) =>
  ms < 1000 ? `${ms.toFixed(ms < 10 ? 1 : 0)} ms` : `${(ms / 1000).toFixed(1)} s`;

/** @param {number} seconds */
export function roughTime(seconds) {
  if (seconds < 120) return plural(seconds, "second");
  if (seconds < 7200) return plural(Math.round(seconds / 60), "minute");
  return seconds < 172_800 ? plural(Math.round(seconds / 3600), "hour") : plural(Math.round(seconds / 86_400), "day");
}

/**
 * Peer ids all begin alike.
 * @param {string} id
 */
export const shortId = (id) => `…${id.slice(-8)}`;

/**
 * The node's errors are phrases.
 * @param {string} phrase
 */
export const sentence = (phrase) => `${phrase.charAt(0).toUpperCase()}${phrase.slice(1)}.`;
