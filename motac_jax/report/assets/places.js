// The table of places on both pages, in place of a map: its order and search. This follows page.js.
const [table, more] = ["place-table", "more"].map(byId);
const sorters = [...table.tHead.querySelectorAll("button")];
const pattern = table.tBodies[0].rows[0].cloneNode(true);
let [sheet] = data.sheets;
let sorting = { column: 1, descending: true };
let showsAll = false;
let letter = ""; // of the alert whose places come first

function rowOf(cell) {
  const row = pattern.cloneNode(true);
  const history = data.histories[sheet.history];
  row.querySelector("bdi").textContent = data.names[cell];
  row.querySelector("mark").textContent = data.letters[cell];
  row.querySelectorAll("path").forEach((path, index) => path.setAttribute("d", history.paths[cell][index]));
  row.querySelectorAll(".number").forEach((each, index) => (each.textContent = sheet.columns[index][cell]));
  ["--value", "--low", "--high"].forEach((name, index) => row.style.setProperty(name, sheet.bars[cell][index] ?? ""));
  return row;
}

// Unknown values come last either way, and equal ones keep the sheet's own order.
function sorted(cells) {
  const sign = sorting.descending ? -1 : 1;
  if (sorting.column === 0) {
    const { compare } = new Intl.Collator("en", { numeric: true });
    return cells.sort((a, b) => sign * compare(data.names[a], data.names[b]));
  }
  const values = sheet.columns[sorting.column - 1].map((text) => parseFloat(text.replace("−", "-").replace(/[≥,]/g, "")));
  return cells.sort((a, b) => isNaN(values[a]) - isNaN(values[b]) || sign * (values[a] - values[b]) || 0);
}

function list() {
  const wanted = plain(finder.value);
  const leads = (cell) => (letter ? data.letters[cell].includes(letter) : plainNames[cell] === wanted);
  const found = sorted(sheet.order.filter((cell) => plainNames[cell].includes(wanted))).sort((a, b) => leads(b) - leads(a));
  table.tBodies[0].replaceChildren(...found.slice(0, showsAll ? Infinity : data.firstRows).map(rowOf));
  sorters.forEach((button, column) => {
    if (column) button.textContent = sheet.headings[column - 1];
    button.parentNode.ariaSort = column !== sorting.column ? null : sorting.descending ? "descending" : "ascending";
  });
  more.hidden = found.length <= data.firstRows;
  more.textContent = showsAll ? `Show the first ${data.firstRows}` : `Show all ${found.length.toLocaleString("en")}`;
  finder.setAttribute("aria-invalid", !found.length);
  byId("unfound").textContent = found.length ? "" : `No area matches “${finder.value.trim()}”.`;
}

function showView(index) {
  sheet = data.sheets[index];
  list();
}

function showPlace(cell) {
  [finder.value, letter] = [data.names[cell], ""];
  list();
  finder.scrollIntoView({ block: "center" });
}

function showCluster(chosen) {
  [finder.value, letter] = ["", chosen];
  list();
  table.tBodies[0].rows[0].scrollIntoView({ block: "center" });
}

sorters.forEach((button, column) =>
  button.addEventListener("click", () => {
    sorting = { column, descending: column === sorting.column ? !sorting.descending : column > 0 };
    letter = "";
    list();
  }),
);
more.addEventListener("click", () => {
  showsAll = !showsAll;
  list();
});
finder.addEventListener("input", () => {
  letter = "";
  list();
});
list();
