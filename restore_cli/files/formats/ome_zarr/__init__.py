"""OME-Zarr 0.4 and 0.5, also zipped. The pixels stay in their chunks, and any machine that sees them can work there."""

from restore_cli.files.formats.ome_zarr.cropping import cropped_native
from restore_cli.files.formats.ome_zarr.reader import read
from restore_cli.files.formats.ome_zarr.writer import rehearse, write_store
