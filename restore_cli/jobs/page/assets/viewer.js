// A Camera says which part of a section is seen, and each Viewer draws that part on its canvas.
// A section is one plane of an image, and a version is the input (0) or one of its results. See sections.py.
// A section's pixels are 8-bit codes, which a table turns into greys. The first layer covers the whole section.
// If that layer is binned, a second layer may hold the most detailed part at full size.
// Lengths on a canvas are in the screen's own pixels, so at a zoom of 1 no pixel is resampled.

const INPUT_VERSION = 0;
const MOST_ZOOM = 64; // pixels of the screen for each pixel of the image
const PAN_STEP = 0.15; // of the canvas, for an arrow key
const REST_MS = 300; // milliseconds without a change, after which the viewers that are off the screen are drawn too
const DETAIL_COLOUR = "#ffd54a"; // of the outline of the part that is not binned
const REGION_COLOUR = "#58a6ff"; // of the dashed outline of the region that was restored

// The position, the zoom and the contents that all the viewers of a page share.
class Camera {
  viewers = [];
  // The section's `width` and `height`, its `aspect` (a pixel's height over its width), its `focus` (the most detailed
  // [x, y]), and the box that was `restored`, if only a region was.
  view = null;
  layers = []; // each with its box, its binning and a canvas for each version
  greys = null; // the grey of each code, or null if the codes are greys
  pixelSize = null; // a pixel's width and its unit, "m" or "degree", if the file records them
  zoom = 1;
  x = 0; // the place in the section that is at the middle of every canvas
  y = 0;
  onChange = () => {};

  // The greatest zoom that shows the whole section. Above 1 it is rounded down, so that all pixels are equally large.
  get fittingZoom() {
    const { width, height } = this.viewers[0].canvas;
    const zoom = Math.min(width / this.view.width, height / (this.view.height * this.view.aspect), MOST_ZOOM);
    return zoom > 1 ? Math.floor(zoom) : zoom;
  }

  // The width and the height that a canvas shows, in the section's pixels.
  get span() {
    const { width, height } = this.viewers[0].canvas;
    return [width / this.zoom, height / (this.zoom * this.view.aspect)];
  }

  // Centres the canvases on a point of the section, as nearly as the section's edges allow.
  moveTo(x, y, zoom = this.zoom) {
    this.zoom = clamp(zoom, Math.min(this.fittingZoom, 1), MOST_ZOOM);
    const within = (place, seen, length) => (seen >= length ? length / 2 : clamp(place, seen / 2, length - seen / 2));
    this.x = within(x, this.span[0], this.view.width);
    this.y = within(y, this.span[1], this.view.height);
    this.redraw();
  }

  // Changes the zoom about a fixed point. `right` and `below` are its offset from the canvas's middle, in canvas pixels.
  zoomTo(wanted, right = 0, below = 0) {
    const zoom = clamp(wanted, Math.min(this.fittingZoom, 1), MOST_ZOOM);
    const shift = 1 / this.zoom - 1 / zoom; // how far the middle moves in the section, for each pixel of that offset
    this.moveTo(this.x + right * shift, this.y + (below * shift) / this.view.aspect, zoom);
  }

  // Goes to the next power of two, upwards for a direction of 1 and downwards for -1.
  stepZoom(direction) {
    const exponent = Math.log2(this.zoom);
    // The extra 0.001 absorbs rounding errors: from an exponent of 1.9999, the next one up must be 3 and not 2.
    const step = 1.001;
    this.zoomTo(2 ** (direction > 0 ? Math.floor(exponent + step) : Math.ceil(exponent - step)));
  }

  // Shows the whole section. At that zoom, `moveTo` centres the section whatever point it is given.
  fit() {
    this.moveTo(0, 0, this.fittingZoom);
  }

  // Goes to 100%. Coming from the whole frame, it goes to the part with most detail.
  actualSize() {
    const [x, y] = this.zoom <= this.fittingZoom ? this.view.focus : [this.x, this.y];
    this.moveTo(x, y, 1);
  }

  // Draws the visible viewers at the next animation frame. Several calls before that frame cause only one drawing.
  redraw() {
    this.onChange();
    this.frameRequest ??= requestAnimationFrame(() => {
      this.frameRequest = null;
      for (const viewer of this.viewers) if (viewer.isOnScreen) viewer.draw();
    });
    // The viewers that are off the screen are drawn once the camera rests, so that they are right in a printout.
    clearTimeout(this.restTimer);
    this.restTimer = setTimeout(() => {
      for (const viewer of this.viewers) if (!viewer.isOnScreen) viewer.draw();
    }, REST_MS);
  }
}

// One canvas, which shows one version beside the input, and moves the camera when the user pans or zooms on it.
class Viewer {
  split = 0; // the share of the canvas, from the left, that shows the input
  isOnScreen = true;

  constructor(canvas, camera, version) {
    Object.assign(this, { canvas, camera, version });
    camera.viewers.push(this);
    new ResizeObserver(() => this.resize()).observe(canvas);
    new IntersectionObserver((entries) => {
      this.isOnScreen = entries.at(-1).isIntersecting;
      this.draw();
    }).observe(canvas);

    const pan = (right, down) => camera.moveTo(camera.x + right * camera.span[0], camera.y + down * camera.span[1]);
    onDrag(canvas, (now, last) =>
      pan((last.clientX - now.clientX) / canvas.clientWidth, (last.clientY - now.clientY) / canvas.clientHeight));
    onKeys(canvas, {
      ArrowLeft: () => pan(-PAN_STEP, 0),
      ArrowRight: () => pan(PAN_STEP, 0),
      ArrowUp: () => pan(0, -PAN_STEP),
      ArrowDown: () => pan(0, PAN_STEP),
    });
    canvas.addEventListener("dblclick", (event) => this.zoomAt(event, 2));
    canvas.addEventListener("wheel", (event) => {
      if (!event.ctrlKey && !event.metaKey) return; // a plain wheel scrolls the page; a pinch comes with Ctrl
      event.preventDefault();
      this.zoomAt(event, 2 ** (-clamp(event.deltaY, -50, 50) / 100)); // by at most a factor of sqrt(2) for each event
    }, { passive: false });
  }

  // Multiplies the zoom by a factor, and keeps still the point under the event's pointer.
  zoomAt(event, factor) {
    const right = event.offsetX * devicePixelRatio - this.canvas.width / 2;
    const below = event.offsetY * devicePixelRatio - this.canvas.height / 2;
    this.camera.zoomTo(this.camera.zoom * factor, right, below);
  }

  // Gives the canvas one pixel for each pixel of the screen that it covers.
  resize() {
    const { canvas, camera } = this;
    const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((length) => Math.round(length * devicePixelRatio));
    if (!width || (width === canvas.width && height === canvas.height)) return;
    Object.assign(canvas, { width, height });
    if (camera.view) camera.moveTo(camera.x, camera.y);
    this.draw(); // a new size has cleared the canvas, which would flicker until the next frame
  }

  // Draws the input to the left of the split and this viewer's version to the right, then the outlines and the scale bar.
  draw() {
    const { canvas, camera } = this;
    if (!camera.view) return;
    const context = canvas.getContext("2d", { willReadFrequently: true });
    context.clearRect(0, 0, canvas.width, canvas.height);
    const border = Math.round(this.split * canvas.width);
    this.drawVersion(context, INPUT_VERSION, 0, border);
    this.drawVersion(context, this.version, border, canvas.width);
    if (camera.greys) applyGreys(context, camera.greys);
    for (const layer of camera.layers.slice(1)) this.outline(context, layer.box, DETAIL_COLOUR, []);
    if (camera.view.restored) this.outline(context, camera.view.restored, REGION_COLOUR, [6, 4]);
    if (camera.pixelSize) drawScaleBar(context, camera.pixelSize, camera.zoom);
  }

  // Draws a line just outside a box of the section, so that it hides none of the box's pixels.
  outline(context, box, colour, dashes) {
    const [left, top, width, height] = this.onCanvas(box);
    context.strokeStyle = colour;
    context.setLineDash(dashes);
    context.strokeRect(left - 0.5, top - 0.5, width + 1, height + 1);
  }

  // Draws every layer of one version, between two columns of the canvas.
  drawVersion(context, version, left, right) {
    if (left === right) return;
    context.save();
    context.beginPath();
    context.rect(left, 0, right - left, this.canvas.height);
    context.clip();
    context.imageSmoothingQuality = "medium";
    for (const { box, binning, canvases } of this.camera.layers) {
      const source = canvases[version];
      context.imageSmoothingEnabled = this.camera.zoom < 1; // beyond 100%, pixels are squares
      const [, , width, height] = box;
      context.drawImage(source, 0, 0, width / binning, height / binning, ...this.onCanvas(box));
    }
    context.restore();
  }

  // Converts a box of the section, as left, top, width and height, to the canvas's pixels.
  onCanvas([left, top, width, height]) {
    const { x, y, zoom, view } = this.camera;
    const verticalZoom = zoom * view.aspect;
    const origin = [Math.round(this.canvas.width / 2 - x * zoom), Math.round(this.canvas.height / 2 - y * verticalZoom)];
    return [origin[0] + left * zoom, origin[1] + top * verticalZoom, width * zoom, height * verticalZoom];
  }
}

// Each unit's name, and its size in metres or in degrees.
const UNITS = {
  m: [["km", 1e3], ["m", 1], ["mm", 1e-3], ["\u00b5m", 1e-6], ["nm", 1e-9]],
  degree: [["\u00b0", 1], ["arcmin", 1 / 60], ["arcsec", 1 / 3600], ["mas", 1 / 3.6e6]],
};

// Chooses a scale bar of 1, 2 or 5 times a power of ten that takes at most `longest` pixels of the canvas.
// Returns its label, and its length in those pixels.
function scaleBarOf(pixelSize, zoom, longest) {
  const most = (longest / zoom) * pixelSize.width; // in metres or degrees
  const units = UNITS[pixelSize.unit];
  const [name, size] = units.find(([, unitSize]) => unitSize <= most) ?? units.at(-1);
  const power = 10 ** Math.floor(Math.log10(most / size));
  const count = power * ([5, 2].find((factor) => factor * power <= most / size) ?? 1);
  return { label: `${Number(count.toPrecision(1))} ${name}`, length: ((count * size) / pixelSize.width) * zoom };
}

// Draws a white scale bar on a dark box, at the bottom left of a canvas. Its sizes are given in CSS pixels.
function drawScaleBar(context, pixelSize, zoom) {
  const cssPixel = devicePixelRatio;
  const { label, length } = scaleBarOf(pixelSize, zoom, 140 * cssPixel);
  const [left, bottom] = [18 * cssPixel, context.canvas.height - 18 * cssPixel];
  context.font = `${13 * cssPixel}px system-ui, sans-serif`;
  context.fillStyle = "#000a";
  const boxWidth = Math.max(length, context.measureText(label).width) + 16 * cssPixel;
  context.fillRect(left - 8 * cssPixel, bottom - 26 * cssPixel, boxWidth, 34 * cssPixel);
  context.fillStyle = "#fff";
  context.fillRect(left, bottom - 3 * cssPixel, length, 3 * cssPixel);
  context.fillText(label, left, bottom - 9 * cssPixel);
}
