"use strict";
const data = JSON.parse(document.getElementById("map-data").textContent);
const map = document.getElementById("map");
const tip = document.getElementById("tip");
const marker = document.getElementById("marker");
const cells = [...map.querySelectorAll(".cell")];
const order = new Map(cells.map((cell, index) => [cell, index]));
const buttons = [...document.querySelectorAll("#layers button")];

function element(tag, text) {
  const made = document.createElement(tag);
  made.textContent = text;
  return made;
}

function format(value) {
  const digits = Math.abs(value) >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return value.toLocaleString("en", digits);
}

function hide() {
  tip.hidden = true;
  marker.setAttribute("width", 0);
}

function show(event) {
  const cell = event.target;
  const index = order.get(cell);
  if (index === undefined) return hide();
  const table = element("table", "");
  for (const [name, values] of data.numbers) {
    table.insertRow().append(element("td", name), element("td", format(values[index])));
  }
  const place = data.places ? `lat ${data.places[index][0]}, lon ${data.places[index][1]}` : "";
  tip.replaceChildren(element("b", `Cell ${cell.dataset.cell}`), element("small", place), table);
  tip.hidden = false;
  for (const side of ["x", "y", "width", "height"]) marker.setAttribute(side, cell.getAttribute(side));
  // Beside the pointer, on whichever side has room.
  const beside = (at, size, room) => Math.max(4, at + 16 + size < room ? at + 16 : at - 16 - size);
  tip.style.left = `${beside(event.clientX, tip.offsetWidth, innerWidth)}px`;
  tip.style.top = `${beside(event.clientY, tip.offsetHeight, innerHeight)}px`;
}

function choose(chosen) {
  const { colours, shades } = data.layers[chosen];
  cells.forEach((cell, index) => cell.setAttribute("fill", colours[shades[index]]));
  buttons.forEach((button, index) => button.setAttribute("aria-pressed", index === chosen));
  document.querySelectorAll(".legend").forEach((legend, index) => (legend.hidden = index !== chosen));
}

map.addEventListener("pointermove", show);
map.addEventListener("pointerdown", show);
map.addEventListener("pointerleave", (event) => event.pointerType === "touch" || hide());
buttons.forEach((button, index) => button.addEventListener("click", () => choose(index)));
