"""Stars as points, at any fraction of a pixel: `detection` finds them, `photometry` fits them, and `field` does both.

On pixels a star cannot be restored to a point without rings (Magain, Courbin and Sohy, "Deconvolution with Correct
Sampling"). So they are taken out of the picture before it is solved, and drawn into the result at a finite width.
"""
