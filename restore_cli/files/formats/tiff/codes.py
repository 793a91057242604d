"""The numbers of TIFF's tags, and which tags can be copied from an input to an output.

A tag may hold an offset into its file, which would be wrong in another file. So only text, rationals, and the tags that
are known to hold no offset are copied. The names are those of TIFF 6.0, unless another source is given.
"""

from tifffile import DATATYPE

DESCRIPTION = 270
ORIENTATION = 274
X_RESOLUTION = 282
Y_RESOLUTION = 283
X_POSITION = 286
Y_POSITION = 287
SOFTWARE = 305
JPEG_INTERCHANGE_FORMAT = 513  # the offset of the stream, under the old JPEG compression

# Metadata that other specifications embed.
XMP = 700
IPTC = 33723
PHOTOSHOP = 34377
ICC_PROFILE = 34675
IMAGEJ_BYTE_COUNTS = 50838
IMAGEJ_METADATA = 50839
MICRO_MANAGER = 51123

# Georeferencing, from OGC GeoTIFF 1.1 and from GDAL.
MODEL_PIXEL_SCALE = 33550
INTERGRAPH_MATRIX = 33920
MODEL_TIEPOINT = 33922
MODEL_TRANSFORMATION = 34264
GDAL_METADATA = 42112
GDAL_NO_DATA = 42113
RPC_COEFFICIENTS = 50844  # the rational polynomials of a satellite's camera

GEOGRAPHIC = {
    MODEL_PIXEL_SCALE,
    INTERGRAPH_MATRIX,
    MODEL_TIEPOINT,
    MODEL_TRANSFORMATION,
    34735,  # GeoKeyDirectory
    34736,  # GeoDoubleParams
    34737,  # GeoAsciiParams
    GDAL_METADATA,
    RPC_COEFFICIENTS,
}

# The tags that the writer makes anew: those that say how the pixels are stored, and those that the reader keeps apart
# from the copied tags, such as the description, the resolution and the ICC profile.
REWRITTEN = {
    *range(254, 267),  # NewSubfileType to FillOrder, which include the size, the depth and the compression
    DESCRIPTION,
    273,  # StripOffsets
    ORIENTATION,
    *range(277, 285),  # SamplesPerPixel to PlanarConfiguration, which include the resolution
    292,  # T4Options
    293,  # T6Options
    296,  # ResolutionUnit
    297,  # PageNumber
    317,  # Predictor
    320,  # ColorMap
    *range(322, 326),  # TileWidth to TileByteCounts
    330,  # SubIFDs
    332,  # InkSet
    *range(338, 342),  # ExtraSamples to SMaxSampleValue
    347,  # JPEGTables
    *range(512, 533),  # JPEGProc to ReferenceBlackWhite, for old JPEG and for YCbCr
    XMP,
    ICC_PROFILE,
    *range(32995, 32999),  # SGI's Matteing, DataType, ImageDepth and TileDepth
}

_VENDOR_PHOTO_TAGS = {
    18246,  # Windows' Rating
    18249,  # Windows' RatingPercent
    *range(40091, 40096),  # Windows' title, comment, author, keywords and subject
    50341,  # Epson's Print Image Matching
}

# The tags of a page that other formats hold in their EXIF data.
SHARED_WITH_EXIF = {
    271,  # Make
    272,  # Model
    ORIENTATION,
    SOFTWARE,
    306,  # DateTime
    315,  # Artist
    33432,  # Copyright
    *_VENDOR_PHOTO_TAGS,
}

_WITHOUT_OFFSETS = {
    X_POSITION,
    Y_POSITION,
    301,  # TransferFunction
    318,  # WhitePoint
    319,  # PrimaryChromaticities
    IPTC,
    PHOTOSHOP,
    IMAGEJ_BYTE_COUNTS,
    IMAGEJ_METADATA,
    *GEOGRAPHIC,
    *_VENDOR_PHOTO_TAGS,
}
_TYPES_WITHOUT_OFFSETS = (DATATYPE.ASCII, DATATYPE.RATIONAL, DATATYPE.SRATIONAL)


def is_copied(code: int, field_type: int) -> bool:
    """Say whether a tag of this number and type goes into the output as it is."""
    holds_no_offset = code in _WITHOUT_OFFSETS or field_type in _TYPES_WITHOUT_OFFSETS
    return holds_no_offset and code not in REWRITTEN
