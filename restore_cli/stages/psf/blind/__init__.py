"""Estimates the blur of a photograph from the photograph alone. `search.estimate_blur` is the entry point.

search                 the order of the steps, and the rules by which a blur is accepted
pyramid                the grey image that is searched, and its most detailed crops at any scale

nonparametric_kernel   proposes a kernel of any shape, from the edges
latent                 the two alternating steps of that search
shape_fits             proposes a disc, a line and a Gaussian, from the `power_spectrum`
streaks                proposes a kernel from the streaks that lamps draw at night
rotation               proposes kernels that vary over the frame, as from a camera that rolls

criterion              measures a kernel's evidence: how much likelier the image is under it than under no blur
contest                measures a kernel's benefit, by showing a quick `preview` to the confidence network
ranking                combines the two, and searches the simple `shapes` for the best blur
likeliest              lists several blurs for a person to choose from
"""
