"""Read and write image files of any format, and keep their metadata.

Every reader returns an `ImageFile`, and every writer takes one. The modules to start from are:

    image_file, metadata   the record of a file's pixels, and of what the file says about them
    reading, writing       the entry points, which choose the format and compose the errors and warnings
    formats/               the table of formats, and a module for each
    storage                pixels in memory, or in mapped files if they are too large
    values, flux           the conversion of restored floats to the output's type
    atomic, locks          outputs that are written whole or not at all
    psf                    the loading of the PSF that --psf names
"""

from restore_cli.files.atomic import atomic_path, is_special, require_writable, unwritable, work_folder
from restore_cli.files.cropping import cropped
from restore_cli.files.formats import default_suffix, holds_floats, is_image_name, is_input_name, is_store_name
from restore_cli.files.image_file import ImageFile
from restore_cli.files.locks import store_lock
from restore_cli.files.names import enclosing_stores, file_of, is_store, split_part, split_suffix
from restore_cli.files.provenance import with_provenance, with_sharpening
from restore_cli.files.psf import LoadedPsf, load_psf
from restore_cli.files.reading import (
    Warn,
    as_volume,
    read_image_file,
    read_map,
    read_mask,
    remarks_on,
    require_developed,
    require_file,
    why_passed_over,
    with_axes,
    with_axes_of,
)
from restore_cli.files.storage import Planes, new_planes
from restore_cli.files.values import ceiling_of
from restore_cli.files.writing import check_output, write_image_file
