"""Finds the PSF: from a microscope's optics, or estimated from the image's edges, stars, beads or planet.

`derive.derive_psf` is the entry point. A PSF that the user gives is read by `restore_cli.files`.

optics          computes a microscope's PSF
microscope      merges the optics that the file records with those that the user types
aperture        fits the microscope's numerical aperture to the image
estimates       runs one of the estimators below on each channel
blind/          from a photograph's edges and spectrum
planet/         from the limb (the disc's edge) or the surface of a planet, the Moon or the Sun
stars, beads    from an average of isolated stars, or of fluorescent beads
point_sources   finds those stars or beads
star_choice     tells stars from galaxies
cutouts         cuts the stars or beads out, and averages them
source_field    how the PSF of stars or beads varies over the frame
"""
