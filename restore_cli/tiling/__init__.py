"""Cuts an image into overlapping tiles, and joins their solutions without a seam."""

from restore_cli.tiling.layout import Tile
from restore_cli.tiling.sizing import Layout, TileChoice, plan_tiles

__all__ = ["Layout", "Tile", "TileChoice", "plan_tiles"]
