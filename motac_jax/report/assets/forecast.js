
// The forecast page's choice of type and period, its lists, and its download. This follows map.js
// or places.js.
const views = document.querySelectorAll("template.view");
const [type, period, earlier, later] = ["type", "period", "earlier", "later"].map(byId);

function update() {
  const index = type.selectedIndex * period.length + period.selectedIndex;
  const [showing, lists] = views[index].content.cloneNode(true).children;
  byId("showing").replaceChildren(...showing.childNodes);
  byId("lists").replaceChildren(...lists.childNodes);
  // Not `disabled`, which would take the keyboard's focus away.
  earlier.setAttribute("aria-disabled", period.selectedIndex === 0);
  later.setAttribute("aria-disabled", period.selectedIndex === period.length - 1);
  showView(index);
}

function step(by) {
  period.selectedIndex = clamp(period.selectedIndex + by, 0, period.length - 1);
  update();
}

async function download({ name, gzip }) {
  let file = new Blob([Uint8Array.from(atob(gzip), (letter) => letter.charCodeAt(0))]);
  if (window.DecompressionStream) {
    const plain = file.stream().pipeThrough(new DecompressionStream("gzip"));
    file = await new Response(plain, { headers: { "Content-Type": "text/csv" } }).blob();
  } else {
    name += ".gz";
  }
  const link = Object.assign(element("a"), { href: URL.createObjectURL(file), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

type.addEventListener("change", update);
period.addEventListener("change", update);
earlier.addEventListener("click", () => step(-1));
later.addEventListener("click", () => step(1));
byId("lists").addEventListener("click", (event) => {
  const button = event.target.closest("button");
  if (button) showPlace(Number(button.value), Number(button.closest("table").dataset.layer));
});
for (const button of document.querySelectorAll("#alerts button")) {
  button.addEventListener("click", () => showCluster(button.value));
}
byId("download")?.addEventListener("click", (event) => download(event.currentTarget.dataset));
// A browser may put back the choices made before a reload.
addEventListener("pageshow", update);
update();
