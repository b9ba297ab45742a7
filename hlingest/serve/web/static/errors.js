// Lists the daemon's recent errors, newest first.

import { byId, element, write } from "./dom.js";
import { dateAndTime, whole } from "./format.js";

let shown = "";

export function showErrors({ errors }) {
  const key = JSON.stringify(errors);
  if (key === shown) return;
  shown = key;
  write(byId("error-count"), errors.length ? `the last ${whole(errors.length)}, times in UTC` : "");
  byId("error-rows").replaceChildren(...errors.map(entry).reverse());
}

function entry({ time_ns, kind, cause, file, offset, excerpt }) {
  const row = element("div", "", "error");
  row.append(
    element("time", dateAndTime(time_ns / 1e6)),
    element("span", kind.replaceAll("_", " "), "warn"),
    element("span", cause),
  );
  if (file) row.append(element("small", `${file}, byte ${offset}`));
  if (excerpt) row.append(element("code", excerpt));
  return row;
}
