// Shows one market's quality, price ladder and recent trades.

import { byId, element, fillRows, write } from "./dom.js";
import { clock, padded, placesOf, plain, whole } from "./format.js";

const QUALITIES = {
  exact: ["", "A snapshot, then every change since."],
  approximate: ["warn", "Built without continuous diffs: some changes cannot be seen."],
  partial: ["warn", "No snapshot: orders older than the first line read are missing."],
  damaged: ["bad", "A gap, a lost change or a contradiction. Do not trust this book until it heals."],
};

// The decimal places shown. They only grow while a market is shown, so that the points stay put.
let places = { px: 0, sz: 0 };

export function showBook({ quality, best, bids, asks, trades }) {
  for (const each of [...bids, ...asks, ...trades, ...best.map((px) => ({ px, sz: "0" }))]) {
    places = { px: Math.max(places.px, placesOf(each.px)), sz: Math.max(places.sz, placesOf(each.sz)) };
  }
  showQuality(quality, ...QUALITIES[quality]);
  offerSteps(best);
  showLadder(bids, asks);
  showMidAndSpread(best);
  showTrades(trades);
}

export function resetSteps() {
  byId("step").length = 1;
  byId("step").value = "0";
}

// Fills the menu of price steps by which levels can be grouped. Prices have five significant
// figures, so the steps begin just above the fifth.
function offerSteps([px]) {
  if (!px || byId("step").length > 1) return;
  const tick = 10 ** Math.max(Math.floor(Math.log10(px)) - 4, -8);
  for (const times of [2, 5, 10, 50, 100, 1000]) {
    const step = plain(tick * times).replaceAll(",", "");
    byId("step").append(Object.assign(element("option", `by ${step}`), { value: step }));
  }
}

// Empties the panels, with the daemon's reason if it gave one.
export function withholdBook(refusal) {
  places = { px: 0, sz: 0 };
  showQuality("", refusal ? "warn" : "", refusal && `Not shown: ${refusal}`);
  showLadder([], []);
  showMidAndSpread([]);
  showTrades([]);
}

function showQuality(quality, level, caveat) {
  byId("quote").dataset.level = level;
  write(byId("quality"), quality, `badge ${quality}`);
  write(byId("caveat"), caveat);
}

function showLadder(bids, asks) {
  const inDollars = byId("unit").value === "usd";
  const most = Math.max(...[...bids, ...asks].map(({ total }) => Number(total)));
  for (const [side, levels] of [["bid", bids], ["ask", asks]]) {
    let dollars = 0;
    const cells = levels.map(({ px, sz, total, orders }) => {
      dollars += px * sz;
      const sizes = inDollars ? [px * sz, dollars].map((each) => `$${whole(each)}`) : [sz, total].map((each) => padded(each, places.sz));
      return [[padded(px, places.px), side], [sizes[0]], [sizes[1]], [whole(orders)]];
    });
    fillRows(byId(`${side}s`), cells).forEach((row, index) => {
      row.style.setProperty("--share", `${(100 * levels[index].total) / most}%`);
    });
  }
}

function showMidAndSpread(best) {
  const [mid, spread] = best.length === 2 ? midAndSpread(...best.map(Number)) : ["–", ""];
  write(byId("mid"), mid);
  write(byId("spread"), spread);
}

function midAndSpread(bid, ask) {
  const mid = (bid + ask) / 2;
  const bps = ((ask - bid) / mid) * 10_000;
  const spread = plain((ask - bid).toFixed(places.px));
  return [padded(mid.toFixed(places.px + 1), places.px + 1), `spread ${spread} · ${bps.toFixed(2)} bps`];
}

function showTrades(trades) {
  const cells = trades.map(({ time_ms, px, sz, is_buy, is_liquidation }) => {
    const side = is_buy ? "bid" : "ask";
    const liquidationCell = [is_liquidation ? "liq" : "", "mark"];
    return [[clock(time_ms)], [is_buy ? "buy" : "sell", side], liquidationCell, [padded(px, places.px), side], [padded(sz, places.sz)]];
  });
  fillRows(byId("trade-rows"), cells).forEach((row, index) => {
    row.classList.toggle("liquidation", trades[index].is_liquidation);
  });
}
