"""Fits the stars of a plane as points, each with a flux and a position to a fraction of a pixel.

On a grid of pixels a star cannot be restored to a point without rings (Magain, Courbin and Sohy, "Deconvolution with
Correct Sampling"). So the stars are subtracted before the image is solved, and drawn into the result at a finite width.

    catalogue     the list of stars, the PSF between its pixels, and drawing one with the other
    detection     finds new stars
    photometry    fits their fluxes and positions
    field         alternates the two; `fit_stars` is the entry point
"""
