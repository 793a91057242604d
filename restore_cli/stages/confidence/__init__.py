"""The confidence map: a small network's estimate, at each place, of how much of a restoration's change is real.

Let y be the input, x the unknown sharp scene, and d the change that a restoration makes. The blend y + a d is nearest
to x at

    a = <x - y, d> / |d|^2

The number `a` is called the real share of the change. The blend y + A d, with any amount A, lowers the squared error by
(2 a A - A^2) |d|^2. So the real share ranks candidate blurs, says how much of a result to keep, and gives the verdict
on whether the image was improved. The network only judges the change, and never generates pixels.

    features    the network's input: the image and the change, divided by the local standard deviation
    network     the network's layers, in NumPy
    estimate    the map of one grey image
    blend       the map of a whole restored frame, and the blend of `--amount auto`
    summary     the figures for the verdict and the log

Liu, Wang, Cho, Finkelstein and Rusinkiewicz use a learned measure for the same purposes, in "A No-Reference Metric for
Evaluating the Quality of Motion Deblurring", 2013.
"""
