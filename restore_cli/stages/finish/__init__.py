"""What follows a solve: refinement, the light that clipping hid, the target width, the residual and `--amount`.

`tile.finish_tile` applies them in order.
"""
