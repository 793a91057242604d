"""Estimates the blur of a photograph from the photograph alone. `search.estimate_blur` is the entry point.

search                 the order of the steps, and the rules by which a blur is accepted
pyramid                the grey image that is searched, and its most detailed crops at any scale

nonparametric_kernel   proposes a kernel of any shape, from the edges
latent                 the image step and the kernel step, between which `nonparametric_kernel` alternates
shape_fits             proposes a disc, a line and a Gaussian, from the `power_spectrum`
streaks                proposes a kernel from the streaks that lamps draw at night
rotation               proposes kernels that vary over the frame, as from a camera that rolls

criterion              measures a kernel's evidence: how much likelier the image is under it than under no blur
contest                measures a kernel's benefit: the fall in error that a neural network expects from a `preview`
ranking                combines evidence and benefit, and searches the simple `shapes` for the best blur
likeliest              lists several blurs for a person to choose from
"""
