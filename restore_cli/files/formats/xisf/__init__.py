"""Read and write XISF, the format of PixInsight (Pleiades Astrophoto, "XISF Version 1.0 Specification").

A file has a signature, an XML header and then "attached" blocks of data. Each `Image` element of the header gives its
geometry, its sample format and the location of its block, and holds properties and FITS keywords.

One image is restored. The header and every other block are written back around the result. No XISF library is
used: the format is simple, and editing the XML directly preserves everything in it. imagecodecs decompresses blocks.
"""

from restore_cli.files.formats.xisf.editing import cropped_native
from restore_cli.files.formats.xisf.reader import read
from restore_cli.files.formats.xisf.writer import write
