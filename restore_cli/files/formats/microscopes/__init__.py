"""The makers' own formats, each through a library of the `microscopy` extra. They are saved as OME-TIFF."""
