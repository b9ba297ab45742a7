// One market's quality, ladder and trades.

import { byId, fillRows, write } from "./dom.js";
import { clock, padded, placesOf, plain, whole } from "./format.js";

const QUALITIES = {
  exact: ["", "A snapshot, then every change since."],
  approximate: ["warn", "Built without continuous diffs: some changes cannot be seen."],
  partial: ["warn", "No snapshot: orders older than the first line read are missing."],
  damaged: ["bad", "A gap, a lost change or a contradiction. Do not trust this book until it heals."],
};

// They only grow while a market is shown, so that the decimal points stay put.
let places = { px: 0, sz: 0 };

export function showBook({ quality, bids, asks, trades }) {
  for (const each of [...bids, ...asks, ...trades]) {
    places = { px: Math.max(places.px, placesOf(each.px)), sz: Math.max(places.sz, placesOf(each.sz)) };
  }
  showQuality(quality, ...QUALITIES[quality]);
  showLadder(bids, asks);
  showTrades(trades);
}

// Empties the panels, with the daemon's reason if it gave one.
export function withholdBook(refusal) {
  places = { px: 0, sz: 0 };
  showQuality("", refusal ? "warn" : "", refusal && `Not shown: ${refusal}`);
  showLadder([], []);
  showTrades([]);
}

function showQuality(quality, level, caveat) {
  byId("quote").dataset.level = level;
  write(byId("quality"), quality, `badge ${quality}`);
  write(byId("caveat"), caveat);
}

function showLadder(bids, asks) {
  const most = Math.max(...[...bids, ...asks].map(({ total }) => Number(total)));
  for (const [side, rungs] of [["bid", bids], ["ask", asks]]) {
    const cells = rungs.map(({ px, sz, total, orders }) => [
      [padded(px, places.px), side],
      [padded(sz, places.sz)],
      [padded(total, places.sz)],
      [whole(orders)],
    ]);
    fillRows(byId(`${side}s`), cells).forEach((row, index) => {
      row.style.setProperty("--share", `${(100 * rungs[index].total) / most}%`);
    });
  }
  const [mid, spread] = bids.length && asks.length ? touch(+bids[0].px, +asks[0].px) : ["–", ""];
  write(byId("mid"), mid);
  write(byId("spread"), spread);
}

function touch(bid, ask) {
  const mid = (bid + ask) / 2;
  const bps = ((ask - bid) / mid) * 10_000;
  const spread = plain((ask - bid).toFixed(places.px));
  return [padded(mid.toFixed(places.px + 1), places.px + 1), `spread ${spread} · ${bps.toFixed(2)} bps`];
}

function showTrades(trades) {
  const cells = trades.map(({ time_ms, px, sz, is_buy }) => {
    const side = is_buy ? "bid" : "ask";
    return [[clock(time_ms)], [is_buy ? "buy" : "sell", side], [padded(px, places.px), side], [padded(sz, places.sz)]];
  });
  fillRows(byId("trade-rows"), cells);
}
