"""Read and write OME-Zarr 0.4 and 0.5, as a folder or a zip archive.

A store is a tree of groups with JSON attributes. An image is a group that holds a pyramid of arrays, or levels, from
the finest to the coarsest. Each array is cut into chunks, and in Zarr 3 several chunks may share one file, a shard.
OME-Zarr 0.4 is written in Zarr 2, and 0.5 in Zarr 3. The pixels stay in their chunks until they are needed, so any
machine that sees the store can work on a part of it.

    reader, chunks, integrity   find the image, read windows of it, and detect truncated chunks
    layout, description         create an output's groups, empty arrays and OME XML
    writer, blocks, shrinking   fill the finest level, and make the coarser ones from it
    axes, cropping              interpret and change the coordinates
"""

from restore_cli.files.formats.ome_zarr.cropping import cropped_native
from restore_cli.files.formats.ome_zarr.reader import read
from restore_cli.files.formats.ome_zarr.writer import rehearse, write_store
