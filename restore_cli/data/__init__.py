"""Pixels as the stages hold them: images, volumes and tiles, which may be larger than memory."""
