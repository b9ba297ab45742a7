// The page's entry point: polls the daemon for each panel, and selects the coin that the URL names.

import { resetSteps, showBook, withholdBook } from "./book.js";
import { showChart, withholdChart } from "./chart.js";
import { byId, write } from "./dom.js";
import { showErrors } from "./errors.js";
import { addHeat, clearHeat, lastHeatMs } from "./heat.js";
import { showLost, showStatus, showWaiting } from "./health.js";
import { busiest, coinOf, markSelected, nameOf, showMarkets } from "./markets.js";
import { poll } from "./poll.js";

let coin = "";
let hasMarkets = false; // until then, a spot pair's name cannot be turned into its coin
let fittedSpan = null; // kept once chosen, so that the axis does not jump

const query = (fields) => new URLSearchParams(fields);

function chartPath() {
  const span = byId("span").value;
  return hasMarkets && coin && `page/chart?${query({ coin, span: span === "auto" ? (fittedSpan ?? span) : span })}`;
}

function onStatus(status) {
  showStatus(status);
  showErrors(status);
}

function onMarkets(markets) {
  const isFirst = !hasMarkets;
  hasMarkets = true;
  showMarkets(markets);
  if (!coin) select(busiest());
  else if (isFirst || coinOf(coin) !== coin) select(coin);
  else showName();
}

function showName() {
  write(byId("coin"), nameOf(coin) || "–");
  write(byId("alias"), nameOf(coin) === coin ? "" : coin);
}

function onChart(chart) {
  if (byId("span").value === "auto") fittedSpan = chart?.span_bps;
  showChart(chart);
}

function select(chosen) {
  coin = coinOf(chosen);
  fittedSpan = null;
  showName();
  resetSteps();
  clearHeat();
  markSelected(coin);
  withholdBook("");
  withholdChart("Loading…");
  askBook();
  askChart();
  askHeat();
}

function coinInAddress() {
  const fragment = location.hash.slice(1);
  try {
    return decodeURIComponent(fragment);
  } catch {
    return fragment;
  }
}

const early = new URLSearchParams(location.search).has("early") ? "&early" : "";
const bookPath = () => hasMarkets && coin && `page/book?${query({ coin, step: byId("step").value })}${early}`;
// A refusal empties the panel. With no answer at all, the last book stays in view under the banner.
const askBook = poll(250, bookPath, showBook, (refusal) => {
  if (refusal) withholdBook(refusal);
});
const askChart = poll(2000, chartPath, onChart, (refusal) => {
  if (refusal) withholdChart(refusal);
});
const askHeat = poll(2000, () => hasMarkets && coin && `page/heat?${query({ coin, since: lastHeatMs() })}`, addHeat);
poll(1000, () => "page/status", onStatus, showLost);
poll(3000, () => "page/markets", onMarkets);

byId("span").addEventListener("change", () => {
  fittedSpan = null;
  askChart();
});
for (const id of ["step", "unit"]) byId(id).addEventListener("change", askBook);
addEventListener("hashchange", () => select(coinInAddress() || busiest()));
document.addEventListener("visibilitychange", () => document.hidden && showWaiting());
select(coinInAddress());
