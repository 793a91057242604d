"""Trains the confidence network: `make train`. docs/confidence.md describes it.

`scenes` draws sharp scenes, `camera` blurs them, `examples` restores them under right and wrong PSFs, and `fit` trains
the network on how much of each restoration's change was real. No really blurred photograph is used.
"""
