"""Estimates the blur of a photograph from the photograph alone. `search.py` is the entry point."""
