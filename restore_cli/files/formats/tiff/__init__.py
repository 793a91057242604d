"""Read and write TIFF (Adobe, "TIFF Revision 6.0") and its dialects: BigTIFF, ImageJ, OME, Micro-Manager and GeoTIFF.

A file is a chain of pages. Each page is a directory of numbered tags, which describe one image and point to its pixels.
The pixels lie in strips or tiles, which are compressed one by one. TIFF itself does not say how pages form a stack.
That is left to the first page's description, which is ImageJ's text, OME's XML, or tifffile's "shaped" JSON. tifffile
calls such a stack a "series". It may parse only one page of a series in full, and calls that page the "keyframe".

tifffile parses and writes the pages. This package adds what a faithful copy needs: it refuses damaged files, reads only
the named file of a multi-file acquisition, and carries the tags over. An image need not fit in memory.

    reader, layout, decoding, photometric, tags    read: find the image, decode it, interpret it, collect its metadata
    writer, page_options, camera_tags              write
    codes, native                                  tag numbers, and the record that goes from reader to writer
    cropping, recalibration                        change that record for a crop, or for a new voxel size
    ome*, new_ome, micro_manager, fiji_*           the descriptions that microscopy programs write
"""

from restore_cli.files.formats.tiff.cropping import cropped_native
from restore_cli.files.formats.tiff.reader import read
from restore_cli.files.formats.tiff.writer import write
