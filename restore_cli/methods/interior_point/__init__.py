"""Fu, Ng, Nikolova and Barlow, "Efficient minimization methods of mixed l2-l1 and l1-l1 norms for image restoration".

`loop` follows the central path by `centring` and `newton` steps. `terms` are the parts of the two problems, `program`
their Newton system, `solvers` and `unreduced` the ways to solve it, and `certificate` the lower bound.
"""
