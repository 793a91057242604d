"""Measures how an image was recorded: its noise, its flaws, its camera and its background.

`findings.inspect_image` runs first and needs no PSF. Once the PSF and the model are known, `recordings.recordings_of`
attaches both to each volume, and `calibration.calibrate` measures the camera, the hot pixels and the background. The
other modules are the measurements themselves, and their tools.

    reading       masked_volume, recording, frames, survey, detail
    noise         noise, correlation, camera, photons, photon_limit
    flaws         flaws, clipping, outliers, bad_lines, faded_edges, extremes
    the scene     background, abruptness
    filters       neighbours, periodogram

A "detector" is a set of channels that share their noise and flaws: all the colours of a colour image, or else a single
channel. A "survey" is a set of crops that are spread over an image, and that stand for all of it.
"""
