"""FITS, through astropy. One image is restored; its header comes back, and every other unit byte for byte."""

from restore_cli.errors import UsageError

try:
    from astropy.io import fits
except ImportError:
    raise UsageError('FITS files need astropy. In the checkout of restore, run: pip install ".[fits]"') from None

from restore_cli.files.formats.fits.image import read, write
