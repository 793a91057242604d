"""Bai, Huang and Ng, "Block-Triangular Preconditioners for Systems Arising from Edge-Preserving Image Restoration"."""
