"""TIFF and its dialects: multi-page, ImageJ, OME and GeoTIFF. Large files are read and written piece by piece."""

from restore_cli.files.formats.tiff.cropping import cropped_native
from restore_cli.files.formats.tiff.reader import read
from restore_cli.files.formats.tiff.writer import write
