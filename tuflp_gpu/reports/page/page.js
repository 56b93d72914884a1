const drawn = JSON.parse(document.getElementById("charts").textContent).map((item) => Bokeh.embed.embed_item(item));
Promise.all(drawn).then(() => (document.body.dataset.ready = "yes"));

for (const header of document.querySelectorAll("th")) {
  header.onclick = () => {
    const body = header.closest("table").tBodies[0], rising = header.ariaSort !== "ascending";
    const cell = (row) => row.cells[header.cellIndex], value = (row) => Number(cell(row).dataset.value?.replace("inf", "Infinity") ?? -Infinity);
    const order = (a, b) => value(a) - value(b) || cell(a).textContent.localeCompare(cell(b).textContent, undefined, { numeric: true });
    for (const other of header.parentNode.cells) other.ariaSort = null;
    header.ariaSort = rising ? "ascending" : "descending";
    body.append(...[...body.rows].sort((a, b) => (rising ? order(a, b) : order(b, a))));
  };
}

// The map's layers are tagged with a plan's key, or with "baseline".
function show() {
  const plan = document.getElementById("count")?.value ?? document.body.dataset.shown;
  const mapped = document.querySelector("#views :checked")?.value || plan;
  for (const part of document.querySelectorAll("[data-plan]")) part.hidden = part.dataset.plan !== plan;
  const layers = Bokeh.documents.flatMap((each) => each.get_model_by_name("map")?.renderers ?? []);
  for (const layer of layers) if (layer.tags.length) layer.visible = layer.tags[0] === mapped;
}

for (const id of ["count", "views"]) document.getElementById(id)?.addEventListener("change", show);
