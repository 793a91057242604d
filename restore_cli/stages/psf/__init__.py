"""Finds the PSF: from a microscope's optics, or by an estimate from the image's edges, stars, beads or limb.

`derive.derive_psf` is the entry point. A PSF that the user gives is read by `restore_cli.files`.

optics          computes the PSF of a `microscope`, and fits its `aperture`
estimates       runs one of the estimators below on each channel
blind/          from a photograph's edges and spectrum
planet/         from the limb or the surface of a planet, the Moon or the Sun
stars, beads    from the `cutouts` of `point_sources`; `star_choice` tells stars from galaxies
source_field    how the PSF of stars or beads varies over the frame
"""
