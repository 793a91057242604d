"""The public calls: arrays in, arrays out."""
