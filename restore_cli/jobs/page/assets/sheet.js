// Runs a sweep's page, which has a card for the input and for each trial. All their viewers share one camera.
// sheet_page.py writes the data that this script reads.

// A panel is the part of a card that shows the image. These are the limits on its width, in CSS pixels.
const LEAST_PANEL = 320; // a much smaller image is enlarged by a whole factor
const MOST_PANEL = 640; // a larger image is seen in part, and can be panned

const index = readJson("index");
const data = readJson("data-0");
const camera = new Camera();

// Builds a viewer for one version, which is 0 for the input. Returns the viewer, and the element that holds its canvas.
function panelOf(version, label) {
  const canvas = element("canvas", { tabindex: 0, role: "img", "aria-label": label, "aria-describedby": "keys" });
  return { panel: element("div", { class: "frame" }, canvas), viewer: new Viewer(canvas, camera, version) };
}

function inputCard() {
  const words = element("div", { class: "words" }, element("h3", {}, "Input"));
  return element("section", { class: "card" }, panelOf(0, "The input").panel, words);
}

// Builds a trial's card, with its verdict, its command and any result. `run` counts the trials from 0.
function trialCard(trial, run) {
  const command = element("pre", {}, ...commandNodes(trial.command));
  const copy = element("button", { "aria-label": `Copy the command of ${trial.label}` }, "Copy");
  copyOnClick(copy, command);
  command.hidden = copy.hidden = !trial.command; // a trial that failed has none
  const buttons = element("span", { class: "group" }, copy);
  const words = element("div", { class: "words" },
    element("h3", {}, `${run + 1}. ${trial.label}`, buttons),
    element("p", {}, badge(trial.verdict), ` ${trial.figures.join(", ")}`),
    element("p", { class: "faint" }, trial.reason),
    command);
  words.style.borderTopColor = trial.colour;
  const card = element("section", { class: "card" }, words);
  if (trial.version === null) return card; // the trial failed, so it has no image

  const { panel, viewer } = panelOf(trial.version, trial.label);
  const tag = element("span", { class: "tag", hidden: "" }, "Input");
  const flipButton = element("button", { "aria-pressed": false, "aria-label": `Flip ${trial.label} against the input` }, "Flip");
  const flip = () => {
    viewer.split = 1 - viewer.split; // 1 shows the input, and 0 the trial's result
    tag.hidden = viewer.split === 0;
    flipButton.setAttribute("aria-pressed", viewer.split === 1);
    viewer.draw();
  };
  flipButton.addEventListener("click", flip);
  onKeys(card, { f: flip });
  buttons.prepend(flipButton);
  panel.append(tag);
  card.prepend(panel);
  return card;
}

// Dims every curve except those of this trial. If `run` is null, no curve is dimmed.
function highlightCurves(run) {
  for (const curve of document.querySelectorAll("[data-run]")) {
    curve.classList.toggle("dimmed", run !== null && Number(curve.dataset.run) !== run);
  }
}

// Builds a trial's entry in the legend, which highlights its curves while it has the pointer or the focus.
function legendEntry(trial, run) {
  const entry = element("button", {}, `${run + 1}. ${trial.label}`);
  entry.style.borderLeftColor = trial.colour;
  entry.hidden = trial.version === null;
  for (const event of ["pointerenter", "focus"]) entry.addEventListener(event, () => highlightCurves(run));
  for (const event of ["pointerleave", "blur"]) entry.addEventListener(event, () => highlightCurves(null));
  return entry;
}

// Sizes the panels to hold the image at 100% or more, and opens the comparison at that zoom.
function openComparison(comparison) {
  const { width, height, focus } = comparison.channels[0].views[0];
  const zoom = clamp(Math.round((LEAST_PANEL * devicePixelRatio) / Math.max(width, height)), 1, MOST_ZOOM);
  const onScreen = (length) => Math.min(Math.ceil((length * zoom) / devicePixelRatio), MOST_PANEL);
  byId("trials").style.setProperty("--panel", `${Math.max(onScreen(width), LEAST_PANEL) + 2}px`); // with its border
  byId("trials").style.setProperty("--panel-height", `${Math.max(onScreen(height), LEAST_PANEL / 2)}px`);
  for (const viewer of camera.viewers) viewer.resize();
  new Controls(camera).open(comparison, readAlbum(0), data.pixelSize);
  camera.moveTo(...focus, zoom);
}

document.title = `${index.title} \u00b7 restore`;
byId("name").textContent = index.title;
byId("sheet-controls").hidden = !data.comparison;
if (data.comparison) byId("trials").append(inputCard());
byId("trials").append(...index.trials.map(trialCard));
byId("legend").append(...index.trials.map(legendEntry));
showCharts(index.charts);
if (data.comparison) openComparison(data.comparison);
