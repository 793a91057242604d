"""Reading and writing: one record of an image, and a module for each format."""

from restore_cli.files.atomic import atomic_path, is_special, require_writable
from restore_cli.files.formats import default_suffix, holds_floats, is_image_name
from restore_cli.files.picture import Picture
from restore_cli.files.psf import Psf, load_psf
from restore_cli.files.reading import as_volume, like, read_map, read_mask, read_picture, require_file
from restore_cli.files.storage import Planes, new_planes
from restore_cli.files.writing import check_output, write_picture

__all__ = [
    "Picture",
    "Planes",
    "Psf",
    "as_volume",
    "atomic_path",
    "check_output",
    "default_suffix",
    "holds_floats",
    "is_image_name",
    "is_special",
    "like",
    "load_psf",
    "new_planes",
    "read_map",
    "read_mask",
    "read_picture",
    "require_file",
    "require_writable",
    "write_picture",
]
