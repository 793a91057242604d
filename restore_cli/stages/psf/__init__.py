"""Finds the PSF from the picture: from its edges, or from its stars or beads."""
