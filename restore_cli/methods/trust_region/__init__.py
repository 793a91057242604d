"""Wen and Wang, "A new trust region algorithm for image restoration", and the two baselines that it improves on."""
