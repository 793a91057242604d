"""Read and write XISF, the format of PixInsight (Pleiades Astrophoto, "XISF Version 1.0 Specification").

A file has a signature, an XML header and then "attached" blocks of data. Each `Image` element of the header gives its
geometry, its sample format and the location of its block, and holds properties and FITS keywords.

One image is restored. The header and every other block are kept, and are written back around the result. The format is
simple enough to handle here, with imagecodecs for decompression, and that keeps all that the header holds.
"""

from restore_cli.files.formats.xisf.editing import cropped_native
from restore_cli.files.formats.xisf.reader import read
from restore_cli.files.formats.xisf.writer import write
