// Shows the daemon's health in the banner and the tiles.

import { byId, label, line, shadedCurve, write } from "./dom.js";
import { clock, compact, counted, duration, roundUp, whole } from "./format.js";

const HISTORY_MS = 300_000;
const POINT_MS = 5000;

let heardAt = null;

export function showStatus(status) {
  heardAt = Date.now();
  const { books_by_quality: books, counters, history } = status;
  const inexact = Object.entries(books)
    .filter(([quality, count]) => count && quality !== "exact")
    .map(([quality, count]) => `${whole(count)} ${quality}`)
    .reverse()
    .join(", ");
  const total = Object.values(books).reduce((sum, count) => sum + count, 0);
  const lagging = status.lag_ms > status.stale_after_s * 1000;

  showBanner(...verdict(status, inexact, lagging), status.ready ? "" : "frozen");
  const about = [status.layout.replace("_", " "), `${status.engine} engine`, `v${status.version}`];
  write(byId("about"), about.filter(Boolean).join(" · "));
  write(byId("height"), status.height ? whole(status.height) : "–");
  const stops = status.stops_unknown ? "stops unknown" : counted(status.stops, "stop");
  write(byId("held"), `${counted(status.orders, "order")} · ${stops}`);
  write(byId("books"), `${whole(books.exact)}/${whole(total)}`, inexact ? status.quality : "");
  write(byId("inexact"), inexact || "none in doubt");
  write(byId("breaker"), status.breaker.replace("_", "-"), status.breaker === "closed" ? "" : "bad");
  const trips = counted(counters.breaker_trips ?? 0, "trip");
  write(byId("trips"), `${trips} · ${counted(counters.errors, "error")}`, counters.errors ? "warn" : "");
  write(byId("subscribers"), whole(status.subscribers));
  write(byId("lag"), status.lag_ms || status.height ? duration(status.lag_ms) : "–", lagging ? "warn" : "");
  write(byId("rate"), history.length ? whole(history.at(-1)[1]) : "–");
  drawTrend(byId("rate-trend"), history.map(([time, rate]) => [time, rate]), compact);
  drawTrend(byId("lag-trend"), history.map(([time, , lag]) => [time, lag]), duration);
}

export function showLost(refusal) {
  const cause = refusal ? `The daemon refuses: ${refusal}.` : "The daemon does not answer.";
  const age = heardAt
    ? ` All below is from ${clock(heardAt)} UTC, ${duration(Date.now() - heardAt)} ago.`
    : "";
  showBanner("bad", "disconnected", `${cause}${age} Retrying.`, "frozen lost");
}

// Shows the "paused" banner. A hidden page does not poll, so it must not keep saying all is well.
export function showWaiting() {
  showBanner("", "paused", "Updates resume when this page is in view.", "frozen lost");
}

// Returns the banner's severity, title and explanation for the worst condition that holds.
function verdict(status, inexact, lagging) {
  const { condition } = status;
  if (status.breaker !== "closed") {
    return ["bad", condition, "Too many errors in the node's files. Nothing is being published."];
  }
  if (condition === "starting") return ["warn", condition, "Waiting for the node's files."];
  if (status.stale) {
    const quiet = duration(status.stale_after_s * 1000);
    return ["bad", "stale", `No block from the node for over ${quiet}. The books are not current.`];
  }
  if (condition === "waiting for a snapshot") {
    return ["warn", condition, "The books lack older orders until the node gives a snapshot."];
  }
  if (condition === "lagging") {
    return ["bad", condition, `The newest block is ${duration(status.lag_ms)} old, more than max_lag_s.`];
  }
  if (!status.ready) return ["warn", condition, "Reading older blocks. The books are not current."];
  if (inexact) {
    return [status.quality === "damaged" ? "bad" : "warn", "not exact", `Live, but books are in doubt: ${inexact}.`];
  }
  if (lagging) {
    return ["warn", "lagging", `Blocks arrive, but the newest is ${duration(status.lag_ms)} old.`];
  }
  return ["good", condition, "Following the node. Every book is exact."];
}

function showBanner(level, name, reason, mood) {
  document.body.dataset.level = level;
  document.body.className = mood;
  document.title = `${name} · hlingest`;
  write(byId("health"), name);
  write(byId("reason"), reason);
}

// Reduces samples to the highest in each time slot.
// There are more samples than pixels, and a spike must not be averaged away.
function peaksOf(history) {
  const peaks = new Map();
  for (const [time, value] of history) {
    const slot = time - (time % POINT_MS);
    if (value !== null) peaks.set(slot, Math.max(peaks.get(slot) ?? value, value));
  }
  return [...peaks];
}

function drawTrend(svg, history, formatValue) {
  const samples = peaksOf(history);
  const { width, height } = svg.getBoundingClientRect();
  const [right, top, floor] = [width - 46, 5, height - 13];
  const most = roundUp(Math.max(1, ...samples.map(([, value]) => value)));
  const now = samples.at(-1)?.[0];
  const points = samples
    .filter(([time]) => time <= now && now - time <= HISTORY_MS)
    .map(([time, value]) => [
      right * (1 - (now - time) / HISTORY_MS),
      floor - ((floor - top) * Math.max(value, 0)) / most,
    ]);
  svg.replaceChildren(
    line(0, top, right, top),
    line(0, floor, right, floor),
    ...shadedCurve(points, floor),
    label(right + 4, top + 4, formatValue(most)),
    label(right + 4, floor + 2, "0"),
    label(0, height - 1, "−5 min"),
    label(right, height - 1, "now", "end"),
  );
}
