"""FITS, through astropy. One image is restored; its header comes back, and every other unit byte for byte."""

from restore_cli.files.formats.fits.cropping import cropped_native
from restore_cli.files.formats.fits.image import read, write
