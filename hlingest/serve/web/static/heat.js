// Draws the last minutes of depth as a heat map, with the trades and liquidations on it.

import { byId } from "./dom.js";
import { clock, plain, roundUp } from "./format.js";

const SPAN_MS = 300_000;
const LEAST_SPAN_MS = 20_000;
const STEP_MS = 2000;
// The price axis reaches this multiple of the distance from the best price that holds a quarter of
// the levels, but no more than MOST_SHARE of the price.
const REACH = 4;
const MOST_SHARE = 0.05;
const RIGHT = 64;
const BOTTOM = 18;

const canvas = byId("heat");
let samples = [];

export const lastHeatMs = () => samples.at(-1)?.time_ms ?? 0;

export function clearHeat() {
  samples = [];
  draw();
}

export function addHeat(newSamples) {
  const pairs = (flat) => Array.from({ length: flat.length / 2 }, (_, n) => flat.slice(2 * n, 2 * n + 2));
  for (const { time_ms, bids, asks, trades, liquidations } of newSamples) {
    if (time_ms > lastHeatMs()) samples.push({ time_ms, bids: pairs(bids), asks: pairs(asks), trades, liquidations });
  }
  samples = samples.filter(({ time_ms }) => time_ms > lastHeatMs() - SPAN_MS);
  draw();
}

const quantile = (values, share) => values.toSorted((a, b) => a - b)[Math.floor(share * (values.length - 1))];

// Returns the price range to draw, which covers the best prices and the levels near them.
// In a thin book the others can be very far away.
function priceRange() {
  const sides = samples.flatMap(({ bids, asks }) => [bids, asks]).filter((side) => side.length);
  const best = sides.map(([[px]]) => px);
  const depths = sides.flatMap((side) => side.slice(1).map(([px]) => Math.abs(px - side[0][0])));
  const typical = depths.length ? quantile(depths, 0.25) : 0;
  const reach = Math.min(REACH * typical, depths.length ? quantile(depths, 0.97) : 0, MOST_SHARE * best[0]);
  const margin = Math.max(reach, best[0] * 1e-4);
  return [Math.min(...best) - margin, Math.max(...best) + margin];
}

function draw() {
  const { width, height } = canvas.getBoundingClientRect();
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const levels = samples.flatMap(({ bids, asks }) => [...bids, ...asks]);
  canvas.dataset.samples = samples.length;
  if (!levels.length) return;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const [low, high] = priceRange();
  const spanMs = Math.max(lastHeatMs() - samples[0].time_ms + STEP_MS, LEAST_SPAN_MS);
  Object.assign(canvas.dataset, { low, high, spanMs });
  const x = (ms) => (width - RIGHT) * (1 - (lastHeatMs() - ms) / spanMs);
  const y = (px) => (height - BOTTOM) * (1 - (px - low) / (high - low));
  const style = getComputedStyle(canvas);
  const colour = (name) => style.getPropertyValue(`--${name}`);

  const large = quantile(levels.map(([, sz]) => sz), 0.98);
  const tick = 10 ** (Math.floor(Math.log10(high)) - 4);
  const thickness = Math.min(Math.max(y(low) - y(low + tick), 1.5), 12);
  const column = x(STEP_MS) - x(0) + 0.5;
  for (const { time_ms, bids, asks } of samples) {
    for (const [px, sz] of [...bids, ...asks].filter(([px]) => px >= low && px <= high)) {
      pen.globalAlpha = Math.min(Math.max(Math.sqrt(sz / large), 0.08), 1);
      pen.fillStyle = colour(sz > large / 2 ? "warn" : "blue");
      pen.fillRect(x(time_ms) - column, y(px) - thickness / 2, column, thickness);
    }
  }
  drawTrades(pen, x, y, colour, height - BOTTOM);
  pen.globalAlpha = 1;
  pen.clearRect(0, height - BOTTOM, width, BOTTOM);
  pen.fillStyle = colour("dim");
  pen.font = `10px ${colour("mono")}`;
  const step = roundUp((high - low) / 6);
  for (let n = Math.ceil(low / step); n * step <= high; n++) pen.fillText(plain(n * step), width - RIGHT + 6, y(n * step) + 3);
  const [everyMs, digits] = spanMs > 120_000 ? [60_000, 5] : [15_000, 8];
  for (let ms = Math.floor(lastHeatMs() / everyMs) * everyMs; x(ms) > 3 * digits; ms -= everyMs) {
    pen.fillText(clock(ms).slice(0, digits), x(ms) - 3 * digits, height - 5);
  }
}

function drawTrades(pen, x, y, colour, floor) {
  const largest = Math.max(...samples.flatMap(({ trades }) => trades.map(([, , sz]) => sz)));
  const radius = (sz) => 1.5 + 6 * Math.sqrt(sz / largest);
  pen.globalAlpha = 0.85;
  for (const { time_ms, trades } of samples) {
    for (const [px, isBuy, sz] of trades) {
      pen.fillStyle = colour(isBuy ? "bid" : "ask");
      pen.beginPath();
      pen.arc(x(time_ms - STEP_MS / 2), y(px), radius(sz), 0, 2 * Math.PI);
      pen.fill();
    }
  }
  Object.assign(pen, { globalAlpha: 1, lineWidth: 1.5, strokeStyle: colour("liquidation") });
  for (const { time_ms, liquidations } of samples) {
    for (const [px, , sz] of liquidations) {
      // A backstop's price can be far from the book. Its ring then sits on the edge.
      const at = Math.min(Math.max(y(px), 0), floor);
      pen.beginPath();
      pen.arc(x(time_ms - STEP_MS / 2), at, radius(sz) + 3, 0, 2 * Math.PI);
      pen.stroke();
    }
  }
}

new ResizeObserver(draw).observe(canvas);
