// Decodes the pictures that the page carries, and turns their 8-bit codes into greys.

// Returns the data: addresses of one image's pictures, which the data refer to by number.
function readAlbum(number) {
  return byId(`pictures-${number}`).textContent.split("\n");
}

function decoded(address) {
  return new Promise((resolve, reject) => {
    const image = new Image();
    image.onload = () => resolve(image);
    image.onerror = reject;
    image.src = address;
  });
}

// Joins a layer's tiles, and returns a canvas for each version: the input, and then each result.
function joinedTiles(layer, album) {
  const [, , width, height] = layer.box;
  const join = async (tiles) => {
    const canvas = element("canvas", { width: Math.ceil(width / layer.binning), height: Math.ceil(height / layer.binning) });
    const context = canvas.getContext("2d", { willReadFrequently: true });
    await Promise.all(tiles.map(async ([left, top, number]) => context.drawImage(await decoded(album[number]), left, top)));
    return canvas;
  };
  return Promise.all(layer.tiles.map(join));
}

// Returns the grey of each code. `levels` are the codes' values, and `black` and `white` are values too.
// The curve is asinh, which is linear for a stretch of 0 and nearly logarithmic for a large one.
function greysOf(levels, black, white, stretch) {
  return Uint8ClampedArray.from(levels, (level) => {
    const share = (level - black) / (white - black);
    return 255 * (stretch > 0 ? Math.asinh(stretch * share) / Math.asinh(stretch) : share);
  });
}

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
