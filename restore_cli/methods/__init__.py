"""A folder per paper and a file per algorithm: typed settings in, one result type out, progress by callback."""

from restore_cli.methods.memory import bytes_per_pixel
from restore_cli.methods.registry import solve

__all__ = ["bytes_per_pixel", "solve"]
