// The last minutes of depth as a heat map, with the trades on it.

import { byId } from "./dom.js";
import { clock, plain, roundUp } from "./format.js";

const SPAN_MS = 300_000;
const STEP_MS = 2000;
const RIGHT = 64;
const BOTTOM = 18;

const canvas = byId("heat");
let samples = [];

export const lastHeatMs = () => samples.at(-1)?.time_ms ?? 0;

export function clearHeat() {
  samples = [];
  draw();
}

export function addHeat(news) {
  const pairs = (flat) => Array.from({ length: flat.length / 2 }, (_, n) => flat.slice(2 * n, 2 * n + 2));
  for (const { time_ms, bids, asks, trades } of news) {
    if (time_ms > lastHeatMs()) samples.push({ time_ms, bids: pairs(bids), asks: pairs(asks), trades });
  }
  samples = samples.filter(({ time_ms }) => time_ms > lastHeatMs() - SPAN_MS);
  draw();
}

const quantile = (values, share) => values.toSorted((a, b) => a - b)[Math.floor(share * (values.length - 1))];

function draw() {
  const { width, height } = canvas.getBoundingClientRect();
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const levels = samples.flatMap(({ bids, asks }) => [...bids, ...asks]);
  canvas.dataset.samples = samples.length;
  if (!levels.length) return;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const prices = levels.map(([px]) => px);
  const low = quantile(prices, 0.03) * 0.99999;
  const high = quantile(prices, 0.97) * 1.00001;
  const x = (ms) => (width - RIGHT) * (1 - (lastHeatMs() - ms) / SPAN_MS);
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
  drawTrades(pen, x, y, colour);
  pen.globalAlpha = 1;
  pen.clearRect(0, height - BOTTOM, width, BOTTOM);
  pen.fillStyle = colour("dim");
  pen.font = `10px ${colour("mono")}`;
  const step = roundUp((high - low) / 6);
  for (let n = Math.ceil(low / step); n * step <= high; n++) pen.fillText(plain(n * step), width - RIGHT + 6, y(n * step) + 3);
  for (let ms = Math.floor(lastHeatMs() / 60_000) * 60_000; x(ms) > 20; ms -= 60_000) pen.fillText(clock(ms).slice(0, 5), x(ms) - 15, height - 5);
}

function drawTrades(pen, x, y, colour) {
  const largest = Math.max(...samples.flatMap(({ trades }) => trades.map(([, , sz]) => sz)));
  pen.globalAlpha = 0.85;
  for (const { time_ms, trades } of samples) {
    for (const [px, isBuy, sz] of trades) {
      pen.fillStyle = colour(isBuy ? "bid" : "ask");
      pen.beginPath();
      pen.arc(x(time_ms - STEP_MS / 2), y(px), 1.5 + 6 * Math.sqrt(sz / largest), 0, 2 * Math.PI);
      pen.fill();
    }
  }
}

new ResizeObserver(draw).observe(canvas);
