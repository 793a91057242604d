"""Reading and writing: one record of an image, and a module for each format."""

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
    like,
    read_image_file,
    read_map,
    read_mask,
    remarks_on,
    require_developed,
    require_file,
    why_passed_over,
    with_axes,
)
from restore_cli.files.storage import Planes, new_planes
from restore_cli.files.values import ceiling_of
from restore_cli.files.writing import check_output, write_image_file
