"""Measures how an image was recorded: its noise, its flaws, its camera and its background.

`findings.inspect_image` runs first and needs no PSF. Once the PSF and the model are known, `recordings.recordings_of`
attaches them to each volume, and `calibration.calibrate` measures what depends on them. The other modules are the
measurements themselves.
"""
