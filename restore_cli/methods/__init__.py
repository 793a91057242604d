"""A folder per paper and a file per algorithm: typed settings in, one result type out, progress by callback."""

from restore_cli.methods.registry import bytes_per_pixel, method_of, objective_of, smoothness_setting, solve
