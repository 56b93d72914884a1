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

document.getElementById("count")?.addEventListener("change", ({ target }) => {
  for (const part of document.querySelectorAll("[data-plan]")) part.hidden = part.dataset.plan !== target.value;
  const layers = Bokeh.documents.flatMap((each) => each.get_model_by_name("map")?.renderers ?? []);
  for (const layer of layers) if (layer.tags.length) layer.visible = layer.tags[0] === target.value;
});
