"""The model of an image's formation, and the optimisation problem that the methods solve.

The data b are taken to be the blur K of a sharp image x, plus a background and noise. A restoration minimises

    fit(Kx + background - b) + penalty(x).

    problem.py       that objective for one image and blur, in scaled units
    observation.py   the data b, and what is known about each pixel
    fit.py           the first term: squares, absolute values or the Poisson likelihood
    penalty.py       the second term, made of `differences.py` and `potentials.py`
    blur.py          the interface of K, which `convolution.py` and `varying.py` implement
    boundary.py      what K assumes beyond the frame
    correlation.py   the three ways to compute a convolution; the FFT is wrapped by `circulant.py`
    camera.py        the noise of a camera; `psf_error.py` treats an inexact PSF as more noise
    noise.py         robust statistics of noise
    scaling.py       moves images and PSFs to a grid with half as many pixels, and back
    psf/             the point-spread functions (PSFs) from which K is made

Every image and PSF has four axes: channel, depth, row and column. A grey 2-D image has length 1 on the first two.
"""
