"""Read and write TIFF (Adobe, "TIFF Revision 6.0") and its dialects: BigTIFF, ImageJ, OME, Micro-Manager and GeoTIFF.

A file is a chain of pages. Each page is a directory of numbered tags, which describe one image and point to its pixels.
Those lie in strips or tiles, which are compressed one by one. TIFF itself does not say how pages form a stack. The
first page's description does: as lines of ImageJ's, as OME's XML, or as tifffile's JSON, which is called "shaped".
tifffile calls such a stack a "series", and the page whose tags stand for those of other pages their "keyframe".

tifffile parses and writes the pages. This package adds what a faithful copy needs: it refuses damaged files, reads no
other file's pixels, carries the tags over, and works piece by piece, so that an image need not fit in memory.

    reader, layout, decoding, photometric, tags    read: find the image, decode it, interpret it, collect its metadata
    writer, page_options, camera_tags              write
    codes, native                                  tag numbers, and the record that goes from reader to writer
    cropping, recalibration                        change that record for a crop, or for a new voxel size
    ome*, new_ome, micro_manager, fiji_*           the descriptions that microscopy programs write
"""

from restore_cli.files.formats.tiff.cropping import cropped_native
from restore_cli.files.formats.tiff.reader import read
from restore_cli.files.formats.tiff.writer import write
