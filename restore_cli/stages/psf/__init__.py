"""Finds the PSF: from a microscope's optics, or by an estimate from the image's edges, stars or beads.

`derive.derive_psf` is the entry point. A PSF that the user gives is read by `restore_cli.files`.
"""
