// Runs the report's page: it lists the images of a run, and shows everything about the one that is chosen.
// report_page.py writes the data that this script reads.

const index = readJson("index");
const camera = new Camera();
const viewer = new Viewer(byId("viewer"), camera, 1); // compares version 1, the result, with the input
const controls = new Controls(camera);
let current = 0; // the chosen image's place in the list

// Shows the input on this share of the canvas, and the result on the rest.
function setSplit(share) {
  const split = clamp(share, 0, 1);
  viewer.split = split;
  byId("divider").style.left = `${100 * split}%`;
  byId("divider").setAttribute("aria-valuenow", Math.round(100 * split));
  byId("input-tag").hidden = split === 0;
  byId("result-tag").hidden = split === 1;
  byId("show-input").setAttribute("aria-pressed", split === 1);
  byId("show-both").setAttribute("aria-pressed", split > 0 && split < 1);
  byId("show-result").setAttribute("aria-pressed", split === 0);
  viewer.draw();
}

// Returns the --region option that would restore only the part of the frame that is in view.
// `corner` is the column and row of the input at which a cropped output begins.
function regionInView(corner) {
  const { x, y, view, span } = camera; // the middle of what is in view is (x, y), and `span` is its [width, height]
  const [left, top] = [x - span[0] / 2, y - span[1] / 2].map((edge) => Math.max(0, Math.round(edge)));
  const width = Math.min(Math.round(span[0]), view.width - left);
  const height = Math.min(Math.round(span[1]), view.height - top);
  return `--region ${corner[0] + left},${corner[1] + top},${width},${height}`;
}

// Builds the card of a small figure, such as the PSF, with its caption and any colour scale.
function figureCard(figure, album) {
  const caption = element("figcaption", {}, element("h3", {}, figure.title));
  if (figure.scale) caption.append(element("div", { class: "scale" }, ...figure.scale.map((label) => element("span", {}, label))));
  caption.append(element("p", {}, figure.caption));
  return element("figure", { class: "card" }, element("img", { src: album[figure.preview], alt: figure.title }), caption);
}

// Fills in everything below the verdict from one image's data, and opens that image in the viewer.
// `album` lists the data: URLs of the image's previews, which are the PNGs and JPEGs that the page shows of it.
function showDetails(data, album) {
  const notes = (texts, kind) => texts.map((text) => element("p", { class: kind }, text));
  byId("notes").append(...notes(data.notes, "note"), ...notes(data.warnings, "note warning"));
  byId("figures").replaceChildren(...data.figures.map((figure) => figureCard(figure, album)));
  fillTable(byId("facts"), data.facts);
  fillTable(byId("choices"), data.choices);
  byId("auto").hidden = data.choices.length === 0;
  showCharts(data.charts);
  byId("command").replaceChildren(...commandNodes(data.command));
  byId("result-tag").textContent = data.isSaved ? "Result" : "Result (not saved)";
  byId("methods").replaceChildren(...[data.methods, ...data.references].map((text) => element("p", {}, text)));

  controls.onChange = () => {
    byId("region-key").hidden = !camera.view.restored;
    byId("slice-keys").hidden = camera.view.sections.length < 2;
    byId("in-view").hidden = camera.view.name === "XZ";
    byId("region").textContent = regionInView(data.corner);
  };
  viewer.resize();
  controls.open(data.comparison, album, data.pixelSize);
  camera.fit();
}

// Shows the image at this place in the list. A row with an `absence` has no previews, so only its verdict is shown.
function choose(place) {
  const buttons = byId("list").querySelectorAll("button");
  const listHasFocus = byId("list").contains(document.activeElement);
  current = clamp(place, 0, index.rows.length - 1);
  buttons.forEach((button, buttonPlace) => {
    button.setAttribute("aria-current", buttonPlace === current);
    button.tabIndex = buttonPlace === current ? 0 : -1; // the list is one stop for Tab, and the arrows move within it
  });
  buttons[current].scrollIntoView({ block: "nearest" });
  if (listHasFocus) buttons[current].focus();

  const row = index.rows[current];
  byId("name").textContent = row.path;
  byId("verdict").replaceChildren(badge(row.verdict));
  byId("reason").textContent = row.reason;
  byId("notes").replaceChildren(element("p", { class: "note" }, row.absence ?? ""));
  byId("details").hidden = "absence" in row;
  if (!byId("details").hidden) showDetails(readJson(`data-${row.number}`), readAlbum(row.number));
}

// Builds an image's entry in the list of a batch.
function listItem(row, place) {
  const button = element("button", { title: row.path }, element("span", { class: "name" }, row.name), badge(row.verdict));
  button.addEventListener("click", () => choose(place));
  return element("li", {}, button);
}

document.title = `${index.title} \u00b7 restore`;
byId("batch").hidden = byId("batch-keys").hidden = index.rows.length < 2;
byId("batch-title").textContent = index.title;
byId("counts").textContent = index.counts.map(([verdict, count]) => `${count}\u00a0${verdict}`).join(", ");
index.rows.forEach((row, place) => byId("list").append(listItem(row, place)));

const next = () => choose(current + 1);
const previous = () => choose(current - 1);
onKeys(byId("list"), { ArrowDown: next, ArrowUp: previous, Home: () => choose(0), End: () => choose(Infinity) });
onKeys(document, { n: next, p: previous, f: () => setSplit(viewer.split === 1 ? 0 : 1), s: () => setSplit(0.5) });
onKeys(byId("divider"), {
  ArrowLeft: () => setSplit(viewer.split - 0.05),
  ArrowRight: () => setSplit(viewer.split + 0.05),
  Home: () => setSplit(0),
  End: () => setSplit(1),
});
onDrag(byId("divider"), (event) => {
  const { left, width } = viewer.canvas.getBoundingClientRect();
  setSplit((event.clientX - left) / width);
});
for (const [id, share] of [["show-input", 1], ["show-both", 0.5], ["show-result", 0]]) {
  byId(id).addEventListener("click", () => setSplit(share));
}
copyOnClick(byId("copy-command"), byId("command"));
copyOnClick(byId("copy-methods"), byId("methods"));
setSplit(0.5);
choose(0);
