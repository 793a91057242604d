"""The PSF of a planet, the Moon or the Sun, which have no stars to show it.

recognition    whether an image shows a limb, or a close view of a surface
limb           finds the limb, and fits an ellipse to it
edge_profile   fits the seeing to the profile across the limb
estimate       a round PSF for each colour, placed so that the colours come out aligned
"""
