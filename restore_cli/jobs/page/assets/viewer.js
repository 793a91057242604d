// A Camera says which part of a section is seen, and each Viewer draws that part on its canvas.
// Lengths on a canvas are in the screen's own pixels, so at a zoom of 1 no pixel is resampled.

const MOST_ZOOM = 64;
const PAN_STEP = 0.15; // of the canvas, for an arrow key
const REST_MS = 300;

class Camera {
  viewers = [];
  view = null; // the section's width, height, aspect and focus, and any box to which the restoration was confined
  layers = []; // each with its box, its binning and a canvas for each version
  greys = null; // the grey of each code, or null if the codes are greys
  pixelSize = null;
  zoom = 1;
  x = 0; // the place in the section that is at the middle of every canvas
  y = 0;
  onChange = () => {};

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

  moveTo(x, y, zoom = this.zoom) {
    this.zoom = clamp(zoom, Math.min(this.fittingZoom, 1), MOST_ZOOM);
    const within = (place, seen, length) => (seen >= length ? length / 2 : clamp(place, seen / 2, length - seen / 2));
    this.x = within(x, this.span[0], this.view.width);
    this.y = within(y, this.span[1], this.view.height);
    this.redraw();
  }

  // Changes the zoom, and keeps still the point that is this many pixels right of and below the canvas's middle.
  zoomTo(wanted, right = 0, below = 0) {
    const zoom = clamp(wanted, Math.min(this.fittingZoom, 1), MOST_ZOOM);
    const shift = 1 / this.zoom - 1 / zoom;
    this.moveTo(this.x + right * shift, this.y + (below * shift) / this.view.aspect, zoom);
  }

  // Goes to the next power of two, upwards for a direction of 1 and downwards for -1.
  stepZoom(direction) {
    this.zoomTo(2 ** (direction * Math.floor(direction * Math.log2(this.zoom) + 1.001)));
  }

  fit() {
    this.moveTo(0, 0, this.fittingZoom);
  }

  // Goes to 100%. Coming from the whole frame, it goes to the part with most detail.
  actualSize() {
    const [x, y] = this.zoom <= this.fittingZoom ? this.view.focus : [this.x, this.y];
    this.moveTo(x, y, 1);
  }

  redraw() {
    this.onChange();
    this.pending ??= requestAnimationFrame(() => {
      this.pending = null;
      for (const viewer of this.viewers) if (viewer.isOnScreen) viewer.draw();
    });
    // The others catch up once the camera rests, so that they are right in a printout.
    clearTimeout(this.resting);
    this.resting = setTimeout(() => this.viewers.filter((viewer) => !viewer.isOnScreen).forEach((viewer) => viewer.draw()), REST_MS);
  }
}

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
      this.zoomAt(event, 2 ** (-clamp(event.deltaY, -50, 50) / 100));
    }, { passive: false });
  }

  zoomAt(event, factor) {
    const right = event.offsetX * devicePixelRatio - this.canvas.width / 2;
    const below = event.offsetY * devicePixelRatio - this.canvas.height / 2;
    this.camera.zoomTo(this.camera.zoom * factor, right, below);
  }

  resize() {
    const { canvas, camera } = this;
    const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((length) => Math.round(length * devicePixelRatio));
    if (!width || (width === canvas.width && height === canvas.height)) return;
    Object.assign(canvas, { width, height });
    if (camera.view) camera.moveTo(camera.x, camera.y);
    this.draw(); // a new size has cleared the canvas, which would flicker until the next frame
  }

  draw() {
    const { canvas, camera } = this;
    if (!camera.view) return;
    const context = canvas.getContext("2d", { willReadFrequently: true });
    context.clearRect(0, 0, canvas.width, canvas.height);
    const border = Math.round(this.split * canvas.width);
    this.drawVersion(context, 0, 0, border);
    this.drawVersion(context, this.version, border, canvas.width);
    if (camera.greys) applyGreys(context, camera.greys);
    for (const layer of camera.layers.slice(1)) this.outline(context, layer.box, "#ffd54a", []);
    if (camera.view.restored) this.outline(context, camera.view.restored, "#58a6ff", [6, 4]);
    if (camera.pixelSize) drawScaleBar(context, camera.pixelSize, camera.zoom);
  }

  // Draws a line just outside a box of the section, so that it hides none of the box's pixels.
  outline(context, box, colour, dashes) {
    const [left, top, width, height] = this.onCanvas(box);
    context.strokeStyle = colour;
    context.setLineDash(dashes);
    context.strokeRect(left - 0.5, top - 0.5, width + 1, height + 1);
  }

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
      context.drawImage(source, 0, 0, box[2] / binning, box[3] / binning, ...this.onCanvas(box));
    }
    context.restore();
  }

  // Converts a box of the section, as left, top, width and height, to the canvas's pixels.
  onCanvas([left, top, width, height]) {
    const { x, y, zoom, view } = this.camera;
    const tall = zoom * view.aspect;
    const origin = [Math.round(this.canvas.width / 2 - x * zoom), Math.round(this.canvas.height / 2 - y * tall)];
    return [origin[0] + left * zoom, origin[1] + top * tall, width * zoom, height * tall];
  }
}

// Each unit's name, and its size in metres or in degrees.
const UNITS = {
  m: [["km", 1e3], ["m", 1], ["mm", 1e-3], ["\u00b5m", 1e-6], ["nm", 1e-9]],
  degree: [["\u00b0", 1], ["arcmin", 1 / 60], ["arcsec", 1 / 3600], ["mas", 1 / 3.6e6]],
};

// Returns the label and the length on the canvas of a round distance that is at most `longest` there.
function scaleBarOf(pixelSize, zoom, longest) {
  const most = (longest / zoom) * pixelSize.width;
  const units = UNITS[pixelSize.unit];
  const [name, size] = units.find(([, each]) => each <= most) ?? units.at(-1);
  const power = 10 ** Math.floor(Math.log10(most / size));
  const count = power * ([5, 2].find((factor) => factor * power <= most / size) ?? 1);
  return { label: `${Number(count.toPrecision(1))} ${name}`, length: ((count * size) / pixelSize.width) * zoom };
}

function drawScaleBar(context, pixelSize, zoom) {
  const dot = devicePixelRatio;
  const { label, length } = scaleBarOf(pixelSize, zoom, 140 * dot);
  const [left, bottom] = [18 * dot, context.canvas.height - 18 * dot];
  context.font = `${13 * dot}px system-ui, sans-serif`;
  context.fillStyle = "#000a";
  context.fillRect(left - 8 * dot, bottom - 26 * dot, Math.max(length, context.measureText(label).width) + 16 * dot, 34 * dot);
  context.fillStyle = "#fff";
  context.fillRect(left, bottom - 3 * dot, length, 3 * dot);
  context.fillText(label, left, bottom - 9 * dot);
}
