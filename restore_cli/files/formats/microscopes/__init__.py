"""Readers of the microscope makers' own formats, each through a library of the `microscopy` extra.

These formats are read-only, so results are saved as OME-TIFF by default. Each reader describes its file's axes and
optics, and `acquisition.read_acquisition` copies the planes into one `ImageFile`.
"""
