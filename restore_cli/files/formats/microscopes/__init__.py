"""Readers of the microscope makers' own formats, each through a library of the `microscopy` extra.

None of these formats is written; their outputs are OME-TIFF by default. Each reader describes its file's axes and
optics, and `acquisition.read_acquisition` copies the planes into one `ImageFile`.
"""
