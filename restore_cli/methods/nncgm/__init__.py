"""Krishnan, Lin and Yip, "A Primal-Dual Active-Set Method for Non-Negativity Constrained Total Variation Deblurring
Problems": their algorithm, our safeguarded form of it, and the two that they compare it with.
"""
