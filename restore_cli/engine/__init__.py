"""Takes a picture through the stages, volume by volume and tile by tile, on a pool of workers."""
