"""Call the product's inner stages on 2-D or 3-D arrays, by adding axes up to (channels, depth, rows, columns)."""

from dataclasses import dataclass, replace

import numpy as np

from restore_cli import methods
from restore_cli.model.blur import as_image
from restore_cli.model.convolution import Convolution
from restore_cli.model.observation import Observation
from restore_cli.model.problem import Problem
from restore_cli.stages import weight as tuning


@dataclass
class Image:
    """A stand-in for an input image, with only what the search for a weight needs: 4-D values and their PSF."""

    values: np.ndarray
    psf: np.ndarray

    @property
    def shape(self):
        return self.values.shape

    def observe(self, window):
        """Return the observation of a window along the depth, rows and columns."""
        return Observation(self.values[:, *window])


def blur_of(psf, shape, boundary="free", path=None):
    """Return the convolution for a plane or a volume of this shape. `path` forces "separable", "direct" or "fft"."""
    return Convolution(as_image(psf), (1,) * (4 - len(shape)) + tuple(shape), boundary, path)


def problem_of(data, psf, boundary, settings):
    """Return the `Problem` that a method with these settings minimises for the data."""
    return Problem.of(Observation(as_image(data)), blur_of(psf, data.shape, boundary), methods.objective_of(settings))


def tune(data, psf, settings, boundary="free"):
    """Choose a method's weight for the data. The result's `settings` have that weight."""
    return tuning.tune(tuning.draw_sample([Image(as_image(data), as_image(psf))], boundary), settings)


def solve(data, psf, boundary, settings, observer=None, score=None, **fields):
    """Run a method, and return its solution in the data's shape. `fields` are passed to the `Observation`."""
    fields = {name: as_image(value) if isinstance(value, np.ndarray) else value for name, value in fields.items()}
    solution = methods.solve(
        Observation(as_image(data), **fields), blur_of(psf, data.shape, boundary), settings, observer, score
    )
    return replace(solution, image=solution.image.reshape(data.shape))
