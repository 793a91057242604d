"""Cuts an image into overlapping tiles, and joins their solutions without a seam."""

from restore_cli.tiling.layout import Tile
from restore_cli.tiling.sizing import TileChoice, Tiling, plan_tiles
