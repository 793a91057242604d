"""The PSF of a planet, the Moon or the Sun, which have no stars to show it.

recognition    tells whether an image shows a limb (the outer edge of a disc), or a close view of a surface
limb           finds the limb, and fits an ellipse to it
edge_profile   fits the seeing (the atmosphere's blur) to the profile across the limb
estimate       the entry point: makes a round PSF for each colour, shifted so that restoring aligns the colours
"""
