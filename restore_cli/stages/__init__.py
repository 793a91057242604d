"""The stages of a restoration, one to a folder. `restore_cli.pipeline` runs them in this order.

    inspect       measures the noise, the flaws, the camera and the background
    psf           reads, computes or estimates the PSF
    stars         fits stars as point sources
    weight        chooses the penalty's weight, and the other automatic settings
    finish        post-processes each solved tile: texture, clipped highlights, the target FWHM and the residual
    confidence    estimates how much of a photograph's change is real, and blends it with the input
    review        checks the result, and gives the verdict

The solve itself, between `weight` and `finish`, is in `restore_cli.methods`.
"""
