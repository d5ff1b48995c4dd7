// The map of both pages: its layers, tooltip, zoom and search. An `index` is among the cells drawn.
// This follows page.js.
const [map, tip, marker, overlay] = ["map", "tip", "marker", "overlay"].map(byId);
const cells = [...map.querySelectorAll(".cell")];
const indexOfCell = new Map(cells.map((cell, index) => [Number(cell.dataset.cell), index]));
const layerButtons = [...byId("layers").children];
const [zoomIn, zoomOut, zoomAll] = byId("zoom").children;
const { width, height } = map.viewBox.baseVal;
const boxes = cells.map((cell) => cell.getBBox());
const clusters = new Map([...map.querySelectorAll(".cluster")].map((each) => [each.dataset.letter, each.getBBox()]));
const sides = boxes.map((box) => Math.max(box.width, box.height, 1));
const deepest = Math.max(4, Math.max(width, height) / sides.reduce((a, b) => Math.min(a, b)) / 2);
const camera = { x: width / 2, y: height / 2, zoom: 1 };
let viewIndex = 0;
let layerIndex = 0;
let selected; // the cell that was tapped or looked up, whose tooltip stays
let printing = false;

function shape(tag, attributes, ...children) {
  const made = document.createElementNS(map.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

function format(value) {
  const digits = Math.abs(value) >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return value.toLocaleString("en", digits);
}

// Layers

function paint(view, layer) {
  const { layers } = data.views[view];
  [viewIndex, layerIndex] = [view, Math.min(layer, layers.length - 1)];
  const { colours, shades, title, ticks } = layers[layerIndex];
  cells.forEach((cell, index) => cell.setAttribute("fill", colours[shades.charCodeAt(index) - 97] ?? data.unknownColour));
  layerButtons.forEach((button, index) => button.setAttribute("aria-pressed", index === layerIndex));
  const [heading, ramp, marks] = document.querySelector(".legend").children;
  heading.textContent = title;
  colours.forEach((colour, index) => (ramp.children[index].style.background = colour));
  marks.replaceChildren(...ticks.map((tick) => element("span", tick)));
  annotate();
  describe(selected);
}

const showView = (view) => paint(view, layerIndex);

layerButtons.forEach((button, index) => button.addEventListener("click", () => paint(viewIndex, index)));

// The tooltip: beside the `pointer`, or else beside the cell

// Whether any of a cell is on the screen. An area's box may be where the area itself is not.
function isInView(index) {
  const screen = map.getBoundingClientRect();
  const [from, to, box] = [toMap(screen.left, screen.top), toMap(screen.right, screen.bottom), boxes[index]];
  const [left, right] = [Math.max(from.x, box.x), Math.min(to.x, box.x + box.width)];
  const [top, bottom] = [Math.max(from.y, box.y), Math.min(to.y, box.y + box.height)];
  if (left > right || top > bottom) return false;
  const [x, y] = data.centres[index];
  if (x >= from.x && x <= to.x && y >= from.y && y <= to.y) return true;
  const across = (low, high) => Array.from({ length: 12 }, (_, i) => low + ((high - low) * (i + 0.5)) / 12);
  const holds = (x, y) => cells[index].isPointInFill(Object.assign(map.createSVGPoint(), { x, y }));
  return across(left, right).some((x) => across(top, bottom).some((y) => holds(x, y)));
}

function describe(index, pointer) {
  marker.setAttribute("d", index === undefined ? "" : cells[index].getAttribute("d"));
  tip.hidden = index === undefined || !(pointer || isInView(index));
  if (tip.hidden) return;
  const table = element("table");
  for (const [name, column, factor] of data.views[viewIndex].numbers) {
    const value = data.columns[column][index];
    table.insertRow().append(element("td", name), element("td", value === null ? "no data" : format(factor * value)));
  }
  const number = data.areNumbered ? `cell ${cells[index].dataset.cell}, ` : "";
  const place = data.places ? `${number}lat ${data.places[index][0]}, lon ${data.places[index][1]}` : "";
  tip.replaceChildren(element("b", data.names[index]), element("small", place), table);
  const frame = tip.parentNode.getBoundingClientRect();
  const around = pointer ? new DOMRect(pointer.clientX, pointer.clientY) : cells[index].getBoundingClientRect();
  tip.style.left = "0";
  const left = around.left + around.width / 2 - frame.left - tip.offsetWidth / 2;
  const above = around.top - frame.top - 16 - tip.offsetHeight;
  const top = above > 0 ? above : around.bottom - frame.top + 20;
  tip.style.left = `${clamp(left, 4, frame.width - tip.offsetWidth - 4)}px`;
  tip.style.top = `${clamp(top, 4, frame.height - tip.offsetHeight - 4)}px`;
}

// Pins, names and the scale bar, which keep their size as the map zooms

const toMap = (x, y) => new DOMPoint(x, y).matrixTransform(map.getScreenCTM().inverse());

function annotate() {
  const screen = map.getBoundingClientRect();
  const unit = 1 / map.getScreenCTM().a;
  // Paper has another shape than the screen, and only the view box is sure to be on it.
  const seen = printing
    ? map.viewBox.baseVal
    : { ...toMap(screen.left, screen.top).toJSON(), width: screen.width * unit, height: screen.height * unit };
  const made = [];
  const taken = [];
  // Add a mark at a point, unless its extent in pixels would cover an earlier one or leave the map.
  function place([x, y], [left, top, right, bottom], draw) {
    const [across, down] = [(x - seen.x) / unit, (y - seen.y) / unit];
    const own = [across + left, down + top, across + right, down + bottom];
    if (own[0] < 0 || own[1] < 0 || own[2] > seen.width / unit || own[3] > seen.height / unit) return false;
    if (taken.some((other) => own[0] < other[2] && other[0] < own[2] && own[1] < other[3] && other[1] < own[3])) return false;
    taken.push(own);
    return made.push(shape("g", { transform: `translate(${x} ${y}) scale(${unit})` }, ...draw()));
  }
  if (data.metresPerUnit) {
    const most = (data.metresPerUnit * seen.width) / 5;
    const decade = 10 ** Math.floor(Math.log10(most));
    const metres = decade * [5, 2, 1].find((step) => step * decade <= most);
    const bar = shape("line", { x2: metres / data.metresPerUnit / unit, "stroke-width": 2 });
    const label = shape("text", { y: -5 }, metres >= 1000 ? `${format(metres / 1000)} km` : `${format(metres)} m`);
    const corner = `translate(${seen.x} ${seen.y + seen.height}) scale(${unit}) translate(10 -10)`;
    taken.push([0, seen.height / unit - 28, 10 + Math.max(metres / data.metresPerUnit / unit, 40), seen.height / unit]);
    made.push(shape("g", { id: "scale", transform: corner }, bar, label));
  }
  // An alert's letter stands just outside its outline, on the first side with room.
  clusters.forEach(({ x, y, width, height }, letter) =>
    [[0, -1], [0, 1], [1, 0], [-1, 0], [0, 0]].some(([right, down]) => {
      const at = [x + width / 2 + right * (width / 2 + 11 * unit), y + height / 2 + down * (height / 2 + 11 * unit)];
      return place(at, [-9, -9, 9, 9], () => [
        shape("rect", { x: -9, y: -9, width: 18, height: 18, rx: 3 }),
        shape("text", { y: 4, class: "letter" }, letter),
      ]);
    }),
  );
  data.views[viewIndex].layers[layerIndex].pins.forEach((cell, rank) => {
    // A pin stands off, so as not to hide a small cell's colour, on the first side with room.
    const index = indexOfCell.get(cell);
    const offsets = [[0, -20], [20, 0], [-20, 0], [0, 20], [18, -18], [-18, -18], [18, 18], [-18, 18]];
    const across = sides[index] / unit;
    if (across > 30 && across < 70) offsets.unshift([0, 0]); // any wider, and its name may go there
    offsets.some(([x, y]) =>
      place(data.centres[index], [x - 8, y - 8, x + 8, y + 8], () => [
        shape("line", { x2: x, y2: y }),
        shape("circle", { cx: x, cy: y, r: 9 }),
        shape("text", { x, y: y + 4, class: "rank" }, rank + 1),
      ]),
    );
  });
  data.labels?.forEach((label, index) => {
    const half = label.length * (label === label.toUpperCase() ? 3.8 : 3);
    if (!label || half > (0.55 * boxes[index].width) / unit) return;
    place(data.centres[index], [-half, -6, half, 6], () => [shape("text", { y: 4 }, label)]);
  });
  overlay.replaceChildren(...made);
}

// Zooming and panning

function look(x, y, zoom) {
  camera.zoom = clamp(zoom, 1, deepest);
  const [across, down] = [width / camera.zoom / 2, height / camera.zoom / 2];
  camera.x = clamp(x, across, width - across);
  camera.y = clamp(y, down, height - down);
  map.setAttribute("viewBox", [camera.x - across, camera.y - down, 2 * across, 2 * down].join(" "));
  map.classList.toggle("zoomed", camera.zoom > 1);
  zoomIn.setAttribute("aria-disabled", camera.zoom === deepest);
  for (const button of [zoomOut, zoomAll]) button.setAttribute("aria-disabled", camera.zoom === 1);
  annotate();
  describe(selected);
}

function zoomBy(factor, fixed = camera) {
  const zoom = clamp(camera.zoom * factor, 1, deepest);
  const towards = (from, to) => to + ((from - to) * camera.zoom) / zoom;
  look(towards(camera.x, fixed.x), towards(camera.y, fixed.y), zoom);
}

function panBy(right, down) {
  const unit = 1 / map.getScreenCTM().a;
  look(camera.x + right * unit, camera.y + down * unit, camera.zoom);
}

function goTo(index) {
  selected = index;
  map.parentNode.scrollIntoView({ block: "nearest" });
  look(...data.centres[index], Math.min(width, height) / sides[index] / (data.areNumbered ? 9 : 3));
}

function showPlace(cell, layer) {
  paint(viewIndex, layer);
  goTo(indexOfCell.get(cell));
}

function showCluster(letter) {
  const box = clusters.get(letter);
  selected = undefined;
  map.parentNode.scrollIntoView({ block: "nearest" });
  look(box.x + box.width / 2, box.y + box.height / 2, Math.min(width / box.width, height / box.height) / 3);
}

zoomIn.addEventListener("click", () => zoomBy(2));
zoomOut.addEventListener("click", () => zoomBy(0.5));
zoomAll.addEventListener("click", () => zoomBy(0));
map.addEventListener("dblclick", (event) => zoomBy(2, toMap(event.clientX, event.clientY)));

const keys = {
  "+": () => zoomBy(2),
  "=": () => zoomBy(2),
  "-": () => zoomBy(0.5),
  0: () => zoomBy(0),
  ArrowLeft: () => panBy(-60, 0),
  ArrowRight: () => panBy(60, 0),
  ArrowUp: () => panBy(0, -60),
  ArrowDown: () => panBy(0, 60),
  Escape: () => describe((selected = undefined)),
};
map.addEventListener("keydown", (event) => {
  if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
  if (camera.zoom === 1 && event.key.startsWith("Arrow")) return;
  event.preventDefault();
  keys[event.key]();
});

// The wheel still scrolls the page if that is under way, or if there is nothing to zoom out of.
let pageWheeledAt = -Infinity;
addEventListener("wheel", (event) => event.defaultPrevented || (pageWheeledAt = event.timeStamp));
map.addEventListener(
  "wheel",
  (event) => {
    const scrolls = event.timeStamp - pageWheeledAt < 300 || (camera.zoom === 1 && event.deltaY >= 0);
    if (scrolls && !event.ctrlKey) return;
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : event.ctrlKey ? 4 : 1);
    zoomBy(2 ** clamp(-pixels / 200, -1, 1), toMap(event.clientX, event.clientY));
  },
  { passive: false },
);

// One pointer drags and two pinch. One that has hardly moved is a tap.
const pointers = new Map();
let travelled = 0;
const indexUnder = (event) => indexOfCell.get(Number(event.target.dataset.cell));

map.addEventListener("pointerdown", (event) => {
  if (event.button) return;
  travelled = pointers.size ? Infinity : 0;
  pointers.set(event.pointerId, event);
});
map.addEventListener("pointermove", (event) => {
  if (pointers.size) return;
  const index = indexUnder(event);
  if (index === undefined) describe(selected);
  else describe(index, event);
});
map.addEventListener("pointerleave", () => describe(selected));
addEventListener("pointermove", (event) => {
  const before = pointers.get(event.pointerId);
  if (!before) return;
  pointers.set(event.pointerId, event);
  const [left, up] = [before.clientX - event.clientX, before.clientY - event.clientY];
  travelled += Math.hypot(left, up);
  const other = [...pointers.values()].find((each) => each !== event);
  if (!other) return panBy(left, up);
  const gap = (each) => Math.hypot(each.clientX - other.clientX, each.clientY - other.clientY) || 1;
  panBy(left / 2, up / 2);
  zoomBy(gap(event) / gap(before), toMap((event.clientX + other.clientX) / 2, (event.clientY + other.clientY) / 2));
});
addEventListener("pointerup", (event) => {
  if (!pointers.delete(event.pointerId) || travelled > 8) return;
  const index = indexUnder(event);
  describe((selected = index === selected ? undefined : index));
});
addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));

// Finding a place by name

// The very name, then names that begin with the text, then the rest; among equals, the riskiest.
function matches() {
  const wanted = plain(finder.value);
  const risks = data.columns[data.views[viewIndex].numbers[0]?.[1]] ?? [];
  const fit = (index) => (plainNames[index] === wanted) + plainNames[index].startsWith(wanted);
  const found = wanted ? [...plainNames.keys()].filter((index) => plainNames[index].includes(wanted)) : [];
  const fails = wanted !== "" && !found.length;
  finder.setAttribute("aria-invalid", fails);
  byId("unfound").textContent = fails ? `No place on the map matches “${finder.value.trim()}”.` : "";
  return found.sort((a, b) => fit(b) - fit(a) || risks[b] - risks[a]);
}

function find() {
  const [best] = matches();
  if (best === undefined) describe((selected = undefined));
  else goTo(best);
}

finder.addEventListener("input", () => {
  byId("places").replaceChildren(...matches().slice(0, 30).map((index) => element("option", data.names[index])));
});
finder.addEventListener("change", find);
// With the text as it was, Enter is no change, though the map may have moved.
finder.addEventListener("keydown", (event) => event.key === "Enter" && find());

for (const name of ["beforeprint", "afterprint"]) {
  addEventListener(name, () => {
    printing = name === "beforeprint";
    annotate();
  });
}
new ResizeObserver(() => zoomBy(1)).observe(map);
