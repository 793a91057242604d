"""PSFs, the blur, the fits and penalties, and the problem that the methods solve.

Every image and PSF has four axes: channel, depth, row and column. A plane has one channel and one depth.
"""
