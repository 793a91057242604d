"""The six restoration methods. `solve` takes an observation, a blur and a method's settings, and returns a `Solution`.

Each paper has a folder: `interior_point` (lad and lmn), `halfquad`, `nncgm`, `trust_region` and `tv_saddle`.
`first_order` holds cheaper iterations, which give those methods a warm start or run in their place. The modules at this
level are shared:

    registry, method   find a method from its settings, and describe it
    outcome, monitor   the records of a solve, and the object that writes those records and reports progress
    outer_loop         the loop, stopping rule and choice of precision of nncgm, halfquad and tv-saddle
    descent            the base class of the algorithms that this loop runs
    smooth             the subclass of `Descent` for a differentiable objective
    chan_golub_mulet   the subclass of `Smooth` for smoothed total variation with a dual variable
"""

from restore_cli.methods.registry import bytes_per_pixel, method_of, objective_of, smoothness_setting, solve
