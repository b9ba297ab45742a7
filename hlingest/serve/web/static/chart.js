// Draws the chart: cumulative depth above, and the stops below on the same price axis.

import { byId, label, line, shadedCurve, shape, write } from "./dom.js";
import { compact, counted, plain, roundUp, whole } from "./format.js";

const LEFT = 58;
const RIGHT = 14;
const LABEL_WIDTH = 54;

const svg = byId("chart");

let chart = null;
let note = "Loading…"; // shown while there is no chart
let pointerX = null;

export function showChart(latest) {
  chart = latest;
  note = "No orders to draw";
  draw();
}

export function withholdChart(cause) {
  chart = null;
  note = cause;
  draw();
}

function draw() {
  if (!chart) {
    svg.replaceChildren();
    write(byId("readout"), note);
    return;
  }
  const { width, height } = svg.getBoundingClientRect();
  const { low, mid, high } = chart;
  const right = width - RIGHT;
  const x = (px) => LEFT + (right - LEFT) * Math.min(Math.max((px - low) / (high - low), 0), 1);
  const floor = height - 56;
  const split = Math.round(floor * 0.62);
  const pointed = pointerX > LEFT && pointerX < right;
  svg.replaceChildren(
    ...priceAxis(x, 22, floor + 18),
    ...depthPane(x, 22, split),
    ...stopPane(x, split + 32, floor),
    line(x(mid), 22, x(mid), floor + 18, "guide"),
    label(LEFT, 13, "Resting size, cumulative", "start", "caption"),
    label(LEFT, split + 23, "Stop size at trigger price", "start", "caption"),
    label(x(mid), height - 7, `Price, mid ±${chart.span_bps / 100}%, in bins of ${plain(chart.step)}`, "middle", "caption"),
    ...(pointed ? [line(pointerX, 22, pointerX, floor + 18, "guide")] : []),
  );
  const px = low + ((high - low) * (pointerX - LEFT)) / (right - LEFT);
  write(byId("readout"), pointed ? describe(px) : summary());
}

function priceAxis(x, top, bottom) {
  const { low, high } = chart;
  const step = roundUp(((high - low) * LABEL_WIDTH) / Math.max(x(high) - x(low), LABEL_WIDTH));
  const shapes = [];
  for (let n = Math.ceil(low / step); n * step <= high && shapes.length < 100; n++) {
    const at = x(n * step);
    shapes.push(line(at, top, at, bottom));
    if (at < x(high) - 14) shapes.push(label(at, bottom + 13, plain(n * step), "middle"));
  }
  return shapes;
}

// Returns a function from size to y coordinate, and the size axis's grid lines and labels.
function sizeAxis(x, top, floor, most, parts) {
  const step = roundUp(most / parts);
  const steps = Math.max(Math.ceil(most / step), 1);
  const y = (sz) => floor - ((floor - top) * sz) / (steps * step);
  const shapes = Array.from({ length: most ? steps + 1 : 1 }, (_, n) => [
    line(LEFT, y(n * step), x(chart.high), y(n * step)),
    label(LEFT - 6, y(n * step) + 3, compact(n * step), "end"),
  ]);
  return [y, shapes.flat()];
}

function depthPane(x, top, floor) {
  const { bids, asks, low, high } = chart;
  const most = Math.max(0, ...[...bids, ...asks].map(([, total]) => total));
  const [y, shapes] = sizeAxis(x, top, floor, most, 5);
  for (const [side, curve, edge] of [["bid", bids, low], ["ask", asks, high]]) {
    const points = curve.flatMap(([px, total], index) => [
      [x(px), y(curve[index - 1]?.[1] ?? 0)],
      [x(px), y(total)],
    ]);
    if (points.length) shapes.push(...shadedCurve([...points, [x(edge), points.at(-1)[1]]], floor, side));
  }
  return shapes;
}

// Returns the stops' shapes: bars for known sizes, and a diamond below where a size is unknown.
function stopPane(x, top, floor) {
  const { stops, mid, step } = chart;
  const stacks = new Map();
  const bars = stops.map((bin) => {
    const base = stacks.get(bin.px) ?? 0;
    stacks.set(bin.px, base + bin.sz);
    return { ...bin, base };
  });
  const [y, shapes] = sizeAxis(x, top, floor, Math.max(0, ...stacks.values()), 3);
  const width = Math.min(Math.max(x(mid + step) - x(mid) - 1, 1.5), 8);
  for (const { px, is_buy, sz, base, sized, unsized } of bars) {
    const side = is_buy ? "buy-stop" : "sell-stop";
    if (sized) {
      const height = Math.max(y(base) - y(base + sz), 1.5);
      shapes.push(shape("rect", { x: x(px) - width / 2, y: y(base) - height, width, height, class: side }));
    }
    if (unsized) {
      const d = `M${x(px)},${floor + (is_buy ? 3 : 10)}l3,3l-3,3l-3,-3z`;
      shapes.push(shape("path", { d, class: `unsized ${side}` }));
    }
  }
  return [...shapes, label(LEFT - 6, floor + 15, "unknown", "end", "caption")];
}

const sum = (bins, field) => bins.reduce((total, bin) => total + bin[field], 0);

function summary() {
  const { stops, trailing, waiting, all_stops, stops_unknown } = chart;
  const unsized = sum(stops, "unsized");
  const drawn = sum(stops, "sized") + unsized;
  return [
    `${counted(drawn, "stop")} in view, ${whole(unsized)} of unknown size`,
    `${whole(Math.max(all_stops - drawn - trailing - waiting, 0))} further out`,
    `${whole(trailing)} trailing, with no price`,
    `${whole(waiting)} waiting for a parent`,
    ...(stops_unknown ? ["older stops unknown"] : []),
  ].join(" · ");
}

function describe(pointedPx) {
  const { bids, asks, stops, mid, step } = chart;
  const px = Math.round(pointedPx / step) * step;
  const reached = ([at]) => Math.abs(at - mid) < Math.abs(px - mid) + step / 2;
  const total = (px < mid ? bids : asks).findLast(reached)?.[1] ?? 0;
  const parts = [
    `${plain(px)} (${px < mid ? "" : "+"}${(100 * (px / mid - 1)).toFixed(2)}%)`,
    `${compact(total)} ${px < mid ? "bid" : "offered"} to here`,
  ];
  for (const { is_buy, sz, sized, unsized } of stops.filter((bin) => Math.abs(bin.px - px) < step / 2)) {
    const noun = is_buy ? "buy stop" : "sell stop";
    if (sized) parts.push(`${counted(sized, noun)} for ${compact(sz)}`);
    if (unsized) parts.push(`${counted(unsized, noun)} of unknown size`);
  }
  return parts.join(" · ");
}

function point(at) {
  pointerX = at;
  draw();
}

const plot = byId("plot");
plot.addEventListener("pointermove", ({ clientX }) => point(clientX - plot.getBoundingClientRect().left));
plot.addEventListener("pointerleave", () => point(null));
new ResizeObserver(draw).observe(plot);
