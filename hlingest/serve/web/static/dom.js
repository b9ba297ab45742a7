// Builds HTML and SVG elements. All text enters the page through here, and never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, text = "", className = "") {
  return write(document.createElement(tag), text, className);
}

// Sets a node's text and class. Unchanged text is left alone, so that it can be selected and copied.
export function write(node, text, className) {
  if (node.textContent !== text) node.textContent = text;
  if (className !== undefined && node.className !== className) node.className = className;
  return node;
}

// Fills a parent with rows, reusing its existing elements, and returns the rows' elements.
// Each row is a list of [text, className] cells.
export function fillRows(parent, rows, tag = "div") {
  while (parent.children.length > rows.length) parent.lastChild.remove();
  const nodes = [...parent.children];
  return rows.map((cells, index) => {
    const row = nodes[index] ?? parent.appendChild(element(tag, "", "row"));
    cells.forEach((cell, at) => write(row.children[at] ?? row.appendChild(element("span")), ...cell));
    return row;
  });
}

export function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

export const line = (x1, y1, x2, y2, kind = "grid") => shape("line", { x1, y1, x2, y2, class: kind });

export const label = (x, y, text, anchor = "start", kind = "") =>
  shape("text", { x, y, "text-anchor": anchor, class: kind }, text);

// Returns the SVG paths of a line through the points, shaded down to the floor.
export function shadedCurve(points, floor, kind = "") {
  if (!points.length) return [];
  const d = `M${points.join("L")}`;
  return [
    shape("path", { d: `${d}V${floor}H${points[0][0]}Z`, class: `area ${kind}` }),
    shape("path", { d, class: `curve ${kind}` }),
  ];
}
