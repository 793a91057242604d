"""Every default run at 512x512, from start to exit, beside scikit-image's Richardson-Lucy at its defaults."""

import numpy as np

from benchmarks import process, scenes
from benchmarks.report import brief, table

RICHARDSON_LUCY = """
import numpy, skimage.restoration
numpy.save('out.npy', skimage.restoration.richardson_lucy(numpy.load('in.npy'), numpy.load('psf.npy')))
"""
_COMMANDS = ["auto", *(method.name for method in scenes.METHODS)]


def main() -> None:
    columns = []
    with process.scratch():
        for psf in scenes.psfs().values():
            np.save("psf.npy", psf)
            np.save("in.npy", scenes.shot(512, psf, 0.01)[0])
            theirs = process.python("-c", RICHARDSON_LUCY).seconds
            costs = [process.restore(f"{command} in.npy --psf psf.npy -o out.npy -q") for command in _COMMANDS]
            columns.append([brief(theirs), *(f"{brief(c.seconds)} ({c.megabytes:.0f} MB)" for c in costs)])
    table("Seconds at 512x512", ["PSF", *scenes.psfs()], zip(["Richardson-Lucy", *_COMMANDS], *columns, strict=True))
