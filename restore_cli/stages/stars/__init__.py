"""Fits the stars of a plane as points, each with a flux and a position to a fraction of a pixel.

On a grid of pixels a star cannot be restored to a point without ringing (Magain, Courbin and Sohy, "Deconvolution with
Correct Sampling", Astrophysical Journal 494, 472, 1998). So the stars are subtracted before the image is deconvolved,
and are drawn into the result at a finite width.

    catalogue     holds the list of stars, interpolates the PSF, and draws the stars with it
    detection     finds new stars
    photometry    fits their fluxes and positions
    plane_fit     alternates detection and photometry on one plane
    colours       merges the lists of a frame's colours into one
    layer         the entry point: fits a large plane in tiles, and draws its stars for the solver and the result
    measures      gives each star a standard error and flags, for `--catalog`

The packages sep and photutils are not used: the search and the fit are short, and must need no optional package.
"""
