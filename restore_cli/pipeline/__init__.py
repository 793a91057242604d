"""Takes an image through the stages. The command line and the Python calls both come here.

Start with `order.py`, which shows the stages in order, and `records.py`, which has what passes between them.

A "recording" is a part of the image that is solved as a whole, with its PSF and its noise: one channel of one frame, or
all of a frame's colours if they are solved jointly. A large recording is solved in overlapping tiles.
"""
