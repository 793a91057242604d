"""Stored pixels as floats, read a window at a time; and what is done to them outside a solve."""
