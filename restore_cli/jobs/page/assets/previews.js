// Decodes the previews that the page carries, and turns their 8-bit codes into greys.
// A preview is a PNG or a JPEG in a data: URL. album.py writes them, and sections.py arranges them in layers of tiles.

// Returns the album of the image with this number: the URLs of its previews, to which its data refer by index.
function readAlbum(number) {
  return byId(`previews-${number}`).textContent.split("\n");
}

// Returns a promise of the decoded image at a URL.
function decodedImage(url) {
  return new Promise((resolve, reject) => {
    const image = new Image();
    image.onload = () => resolve(image);
    image.onerror = reject;
    image.src = url;
  });
}

// Joins a layer's tiles, and returns a promise of a canvas for each version: the input, and then each result.
// The layer's `box` is [left, top, width, height] in the image's pixels, and its tiles are shrunk by its `binning`.
function joinedTiles(layer, album) {
  const [, , width, height] = layer.box;
  const join = async (tiles) => {
    const canvas = element("canvas", { width: Math.ceil(width / layer.binning), height: Math.ceil(height / layer.binning) });
    const context = canvas.getContext("2d", { willReadFrequently: true });
    const drawTile = async ([left, top, number]) => context.drawImage(await decodedImage(album[number]), left, top);
    await Promise.all(tiles.map(drawTile));
    return canvas;
  };
  return Promise.all(layer.tiles.map(join));
}

// Returns a table of the grey of each code. `levels` has each code's intensity, in the units of `black` and `white`.
// The curve is asinh, which is linear for a stretch of 0 and nearly logarithmic for a large one.
function greysOf(levels, black, white, stretch) {
  return Uint8ClampedArray.from(levels, (level) => {
    const share = (level - black) / (white - black);
    return 255 * (stretch > 0 ? Math.asinh(stretch * share) / Math.asinh(stretch) : share);
  });
}

// Replaces every code on a canvas by its grey from the table. Each pixel has four bytes: red, green, blue and alpha.
function applyGreys(context, greys) {
  const pixels = context.getImageData(0, 0, context.canvas.width, context.canvas.height);
  const samples = pixels.data;
  for (let red = 0; red < samples.length; red += 4) {
    samples[red] = greys[samples[red]];
    samples[red + 1] = greys[samples[red + 1]];
    samples[red + 2] = greys[samples[red + 2]];
  }
  context.putImageData(pixels, 0, 0);
}
