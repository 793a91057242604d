// Connects the toolbar of controls.html to a Camera (viewer.js), which holds the zoom and what is shown.
//
// A comparison is an input with its results, and its album lists their encoded images, the previews. A view is a
// sequence of sections, such as the slices of a stack (sections.py). A preview's pixels are 8-bit codes. A channel's
// tone (tone.py) has `levels`, the intensity of each code, and `stretch`, the initial strength of the asinh curve that
// turns intensities into greys.

class Controls {
  onChange = () => {}; // is called whenever the camera changes

  constructor(camera) {
    this.camera = camera;
    camera.onChange = () => {
      byId("zoom").value = `${Math.round(100 * camera.zoom)}%`;
      this.onChange();
    };
    const ifShown = (action) => () => camera.view && action();
    const zoomIn = ifShown(() => camera.stepZoom(1));
    const zoomOut = ifShown(() => camera.stepZoom(-1));
    const fit = ifShown(() => camera.fit());
    const actualSize = ifShown(() => camera.actualSize());
    const step = (direction) => ifShown(() => {
      byId("section").stepUp(direction);
      this.showSection();
    });
    onKeys(document, { "+": zoomIn, "=": zoomIn, "-": zoomOut, 0: fit, 1: actualSize, ",": step(-1), ".": step(1) });
    const clicks = { "zoom-in": zoomIn, "zoom-out": zoomOut, "zoom-fit": fit, "zoom-100": actualSize };
    for (const [id, action] of Object.entries(clicks)) byId(id).addEventListener("click", action);

    byId("channel").addEventListener("change", () => this.showChannel(this.wantedSection.number));
    byId("view").addEventListener("change", () => {
      this.showView();
      camera.moveTo(camera.x, this.view.focus[1]); // the views share x, but not y; `focus` is the most detailed [x, y]
    });
    byId("section").addEventListener("input", () => this.showSection());
    byId("reset-tone").addEventListener("click", () => this.resetTone());
    for (const id of ["stretch", "black", "white"]) byId(id).addEventListener("input", () => this.adjustTone(id));
  }

  get channel() {
    return this.comparison.channels[byId("channel").selectedIndex];
  }

  get view() {
    return this.channel.views[byId("view").selectedIndex];
  }

  // Shows another image's comparison, whose previews are in this album.
  open(comparison, album, pixelSize) {
    Object.assign(this, { comparison, album });
    Object.assign(this.camera, { pixelSize, layers: [] });
    for (const [id, choices] of [["channel", comparison.channels], ["view", comparison.channels[0].views]]) {
      byId(id).replaceChildren(...choices.map((choice) => element("option", {}, choice.name)));
      byId(`${id}-control`).hidden = choices.length < 2;
    }
    byId("shrinking").textContent = comparison.shrinking;
    this.showChannel();
  }

  // Shows the chosen channel with its initial tone, at the section nearest to the number `near` if that is given.
  showChannel(near) {
    byId("tone-controls").hidden = !this.channel.tone;
    this.showView(near);
    this.resetTone();
  }

  // Opens the view at the section whose number is nearest to `near`. The default is the view's own starting section.
  showView(near = this.view.first) {
    const distances = this.view.sections.map((section) => Math.abs(section.number - near));
    this.camera.view = this.view;
    byId("section-control").hidden = distances.length < 2;
    byId("section").setAttribute("aria-label", this.view.step);
    byId("section").max = distances.length - 1;
    byId("section").value = distances.indexOf(Math.min(...distances));
    this.showSection();
  }

  // Shows the section that the slider points to. The document is marked as busy until its previews are decoded.
  async showSection() {
    const { view, album } = this;
    const section = view.sections[byId("section").valueAsNumber];
    this.wantedSection = section;
    byId("section-name").value = `${view.step} ${section.number} (0\u2013${view.count - 1})`;
    byId("section").setAttribute("aria-valuetext", byId("section-name").value);
    document.body.setAttribute("aria-busy", true);
    const withCanvases = async (layer) => ({ ...layer, canvases: await joinedTiles(layer, album) });
    const layers = await Promise.all(section.layers.map(withCanvases));
    if (section !== this.wantedSection) return; // the user has moved on meanwhile
    this.camera.layers = layers;
    this.camera.redraw();
    document.body.setAttribute("aria-busy", false);
  }

  // Resets the sliders to the channel's initial tone, in which black is the level 0 and white is the level 1.
  // The Black and White sliders hold codes, and the Stretch slider holds log10(1 + stretch).
  resetTone() {
    const { tone } = this.channel;
    this.curve = tone && { black: 0, white: 1, stretch: tone.stretch };
    if (tone) {
      const codeOf = (value) => tone.levels.filter((level) => level < value).length; // the levels rise with the code
      byId("black").value = codeOf(0);
      byId("white").value = codeOf(1);
      byId("stretch").value = Math.log10(1 + tone.stretch);
    }
    this.applyTone();
  }

  // Follows a move of the slider "stretch", "black" or "white", and keeps black below white.
  adjustTone(id) {
    const { levels } = this.channel.tone;
    const [black, white] = [byId("black"), byId("white")];
    if (id === "black") black.value = Math.min(black.valueAsNumber, white.valueAsNumber - 1);
    if (id === "white") white.value = Math.max(white.valueAsNumber, black.valueAsNumber + 1);
    const position = byId(id).valueAsNumber;
    this.curve[id] = id === "stretch" ? 10 ** position - 1 : levels[position];
    this.applyTone();
  }

  // Gives the camera the table of greys for the present curve. A photograph has no curve, and needs no table.
  applyTone() {
    const { curve } = this;
    this.camera.greys = curve && greysOf(this.channel.tone.levels, curve.black, curve.white, curve.stretch);
    this.camera.redraw();
  }
}
