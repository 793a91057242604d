"""The steps that follow the solve of a tile. `tile.finish_tile` applies them in this order.

    refine     recovers a photograph's texture, with `denoiser` and the pixel weights of `reliability`
    clipped    gives clipped highlights their missing flux back
    target     smooths the result to `--target-fwhm`, and adds the residual back

`tile.blended` then mixes the result with the input, if `--amount` is a number.
"""
