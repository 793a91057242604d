"""Train the confidence network, which estimates how much of a restoration's change to a photograph is real.

`make train` runs everything, and docs/confidence.md describes the network. `scenes` draws sharp scenes, `camera` blurs
them, `examples` restores them under right and wrong PSFs, and `fit` trains the network on the results. All of the blur
is simulated.
"""
