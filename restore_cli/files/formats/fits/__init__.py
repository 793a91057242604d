"""Read and write FITS, the format of astronomy (IAU FITS Working Group, "FITS Standard", version 4.0).

A file is a sequence of header-and-data units: a primary one, and then any extensions. A header is a list of cards of 80
characters, each with a keyword, a value and a comment. The data are a big-endian array or a table.

One image is restored. Its header is kept and brought up to date, and every other unit is copied byte for byte. Astropy
parses the units and decompresses the image, but does not write the file, because it would rewrite the other units.
"""

from restore_cli.files.formats.fits.cropping import cropped_native
from restore_cli.files.formats.fits.image import read, write
