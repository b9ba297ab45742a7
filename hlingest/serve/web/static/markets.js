// Shows the searchable list of markets.

import { byId, fillRows, write } from "./dom.js";
import { whole } from "./format.js";

const search = byId("search");
const list = byId("market-rows");
const ranks = new Map(); // fixed at first sight, so that rows do not move under the pointer

let markets = [];
let selected = "";

export const busiest = () => markets[0]?.coin ?? "";

export const nameOf = (coin) => markets.find((each) => each.coin === coin)?.name ?? coin;
export const coinOf = (name) => markets.find((each) => each.name === name)?.coin ?? name;

export function showMarkets(latest) {
  for (const { coin, orders } of latest.sort((a, b) => b.orders - a.orders)) {
    if (orders && !ranks.has(coin)) ranks.set(coin, ranks.size);
  }
  const rank = ({ coin, orders }) => (orders ? ranks.get(coin) : ranks.size);
  markets = latest.sort((a, b) => rank(a) - rank(b));
  draw();
}

export function markSelected(coin) {
  selected = coin;
  draw();
}

function matches() {
  const wanted = search.value.trim().toLowerCase();
  const namesOf = ({ coin, name }) => [coin.toLowerCase(), name.toLowerCase()];
  const isNamed = (market) => namesOf(market).includes(wanted);
  return markets
    .filter((market) => namesOf(market).some((name) => name.includes(wanted)) || market.quality === wanted)
    .sort((a, b) => isNamed(b) - isNamed(a));
}

function draw() {
  const found = matches();
  const cells = found.map(({ name, orders, quality }) => [[name], [whole(orders)], [quality, quality]]);
  fillRows(list, cells, "a").forEach((row, index) => {
    const { coin } = found[index];
    if (row.title !== coin) Object.assign(row, { title: coin, href: `#${encodeURIComponent(coin)}` });
    row.ariaCurrent = String(coin === selected);
  });
  list.dataset.empty = markets.length ? "No market matches" : "No markets yet";
  const all = whole(markets.length);
  write(byId("market-count"), found.length < markets.length ? `${whole(found.length)} of ${all}` : all);
}

search.addEventListener("input", () => {
  list.scrollTop = 0;
  draw();
});
search.addEventListener("keydown", ({ key }) => key === "Enter" && list.firstChild?.click());
addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target === search) return;
  event.preventDefault();
  search.focus();
  search.select();
});
