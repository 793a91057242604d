"""Fits the stars of a plane as points, each with a flux and a position to a fraction of a pixel.

On a grid of pixels a star cannot be restored to a point without rings (Magain, Courbin and Sohy, "Deconvolution with
Correct Sampling"). So the stars are subtracted before the image is solved, and drawn into the result at a finite width.

    catalogue     the list of stars, the PSF between its pixels, and drawing one with the other
    detection     finds new stars
    photometry    fits their fluxes and positions
    plane_fit     alternates detection and photometry on one plane
    colours       merges the lists of a frame's colours into one
    layer         the entry point: fits a large plane in tiles, and draws its stars for the solver and the result
    measures      gives each star a standard error and flags, for `--catalog`

The search and the fit use neither sep nor photutils: they are short, and must work without any optional package.
"""
