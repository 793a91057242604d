"""Choose the options with which tifffile writes an image: those for its description, its colours and its tags.

The description is the first page's text on how the pages form a stack: ImageJ's lines, OME's XML, or tifffile's JSON,
which is called "shaped". `native` is the record of the input TIFF's own tags and description.
"""

import re
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from tifffile import DATATYPE, EXTRASAMPLE, PHOTOMETRIC

from restore_cli.files.formats.tiff import codes, new_ome, ome, ome_history
from restore_cli.files.formats.tiff.native import PageTags, Tag, TiffNative
from restore_cli.files.image_file import COLOUR_COUNTS, ImageFile

_IMAGEJ_DISPLAY_RANGE = re.compile(rb"^(min|max)=.*\n?", re.MULTILINE)
_PHOTOMETRICS = {"grey": "minisblack", "rgb": "rgb", "cmyk": "separated"}
_PALETTE_SHAPE = (3, 256)  # for samples of 8 bits
_REWRITTEN_JSON_KEYS = ("shape", "axes", "truncated")


@dataclass(frozen=True, kw_only=True)
class Description:
    """What the output's first page says about the stack."""

    text: bytes | None  # ImageJ's lines, OME's XML, or a comment
    shaped: dict[str, Any] | None = None  # what tifffile's JSON holds beside the shape, or None for no JSON
    # "new": the text is OME's XML, made for the output.
    # "input": the text is the input's ImageJ or OME description, updated.
    # None: the output has only a comment or tifffile's JSON.
    origin: Literal["new", "input"] | None = None
    has_history: bool = False  # OME's XML records the restoration, so the XMP packet need not repeat it
    warnings: tuple[str, ...] = ()


def description_of(image_file: ImageFile, native: TiffNative, axes: str, *, is_new_ome: bool) -> Description:
    """Return the output's description. `axes` are those of the array as it is written.

    If `is_new_ome`, OME's XML is made anew, and replaces any description that the input had.
    """
    input_text = _updated_description(image_file, native)
    if input_text:
        description = Description(text=input_text, origin="input")
    else:
        description = _generic_description(image_file, native, axes)

    if is_new_ome:
        warnings = description.warnings
        if native.imagej or image_file.metadata.comment:
            warnings += ("As OME-TIFF it keeps its axes and its pixels' size, but not the input's description.",)
        description = Description(text=new_ome.description_of(image_file), origin="new", warnings=warnings)

    text = description.text or b""
    is_input_ome = description.origin == "input" and native.ome_xml and _is_ome_xml(text)
    if is_new_ome or is_input_ome:
        return replace(description, text=ome_history.with_history(text, image_file.metadata.history), has_history=True)
    return description


def colour_options(image_file: ImageFile, native: TiffNative, order: str, description: Description) -> dict[str, Any]:
    """Return the options that say what the samples mean. `order` has the axes of one page."""
    if image_file.colour == "grey" and image_file.size_of("S") == 1:
        # Under ImageJ's or OME's description, a colour table only tints the display. Without that description, readers
        # would take the samples for indices into the table, so the table is left out.
        is_described = description.origin == "input"
        table = native.colour_table
        if table is not None and is_described and image_file.dtype == np.uint8 and table.shape == _PALETTE_SHAPE:
            return {"photometric": PHOTOMETRIC.PALETTE, "colormap": table}
        if image_file.inverted_from is not None:  # the input was inverted on reading, and the writer inverts it back
            return {"photometric": "miniswhite"}
        # If the input's "miniswhite" was only for display, keep it, unless reading the output would invert the values.
        # Signed samples, floating-point samples and ImageJ files are never inverted on reading.
        reader_keeps_values = image_file.dtype.kind != "u" or (is_described and bool(native.imagej))
        return {"photometric": "miniswhite" if native.is_shown_inverted and reader_keeps_values else "minisblack"}

    is_inverted = image_file.colour == "grey" and native.is_shown_inverted
    alpha_kind = EXTRASAMPLE.ASSOCALPHA if EXTRASAMPLE.ASSOCALPHA in native.extra_samples else EXTRASAMPLE.UNASSALPHA
    extra_samples = range(COLOUR_COUNTS[image_file.colour], image_file.size_of("S"))
    extra_kinds = [alpha_kind if sample == image_file.alpha else EXTRASAMPLE.UNSPECIFIED for sample in extra_samples]
    return {
        "photometric": "miniswhite" if is_inverted else _PHOTOMETRICS[image_file.colour],
        "planarconfig": "separate" if order == "SYX" else "contig",
        "extrasamples": extra_kinds or None,
    }


def tag_options(image_file: ImageFile, page: PageTags, *, first_page_only: bool) -> dict[str, Any]:
    """Return the options that write a page's tags. Unless `first_page_only`, a stack repeats them on every page."""
    tags = {tag.code: tag for tag in page.copied}
    # Make GDAL's no-data tag agree with the output. A tag that says NaN stays, since `no_data` is None for NaN.
    declared = tags.get(codes.GDAL_NO_DATA)
    if image_file.no_data is not None:
        if not declared or not _text_equals(declared.value, image_file.no_data, image_file.dtype):
            text = f"{image_file.no_data:.17g}"
            # The count can be 0, because tifffile counts the characters itself.
            tags[codes.GDAL_NO_DATA] = Tag(codes.GDAL_NO_DATA, DATATYPE.ASCII, value_count=0, value=text)
    elif declared and b"nan" not in declared.value.lower():
        del tags[codes.GDAL_NO_DATA]
    if page.xmp:
        tags[codes.XMP] = Tag(codes.XMP, DATATYPE.BYTE, len(page.xmp), page.xmp)
    software = tags.pop(codes.SOFTWARE, None)

    options: dict[str, Any] = {
        "iccprofile": page.icc,
        "software": software.value.rstrip(b"\0") if software else False,  # with False, tifffile does not name itself
        "extratags": [(*tag, first_page_only) for tag in tags.values()],
    }
    if page.resolution:
        options.update(resolution=page.resolution, resolutionunit=page.resolution_unit)
    elif image_file.metadata.dpi:
        options.update(resolution=image_file.metadata.dpi, resolutionunit="inch")
    return options


def _updated_description(image_file: ImageFile, native: TiffNative) -> bytes | None:
    """Return the input's ImageJ or OME description as it applies to the output, or None if there is none that fits."""
    if native.samples != image_file.size_of("S"):
        return None
    if native.imagej:
        if image_file.dtype.kind == native.stored_kind:
            return native.imagej
        return _IMAGEJ_DISPLAY_RANGE.sub(b"", native.imagej)  # the range may not suit the new pixel type
    if native.ome_xml and not native.is_transposed:
        return ome.rewritten(native.ome_xml, native.ome_images, image_file.frames, image_file.dtype)
    return None


def _generic_description(image_file: ImageFile, native: TiffNative, axes: str) -> Description:
    """Return a description that is neither ImageJ's nor OME's: the image's comment, and perhaps tifffile's JSON.

    The JSON is written if the input had it, or if the array's shape cannot be inferred from the pages alone.
    """
    input_json = native.shaped or {}
    shaped = {key: value for key, value in input_json.items() if key not in _REWRITTEN_JSON_KEYS}
    if image_file.stack_axes or "axes" in input_json:
        shaped["axes"] = axes
    if image_file.metadata.psf_grid:
        shaped["psf_grid"] = image_file.metadata.psf_grid

    has_lone_sample_axis = axes.endswith("S") and image_file.size_of("S") == 1
    # The pages alone show the shape of one image, a plain run of pages (I), or a run of stage positions (R).
    is_plain_stack = image_file.stack_axes in ("", "I", "R") and not has_lone_sample_axis
    needs_json = native.shaped is not None or not is_plain_stack
    description = Description(text=image_file.metadata.comment, shaped=shaped if needs_json else None)
    if native.imagej or native.ome_xml:
        warning = "The ImageJ or OME description does not fit the output's axes or type, and is left out."
        return replace(description, warnings=(warning,))
    return description


def _is_ome_xml(text: bytes) -> bool:
    return text.startswith(b"<?xml") and text.endswith(b"OME>")


def _text_equals(text: bytes, value: float, dtype: np.dtype[Any]) -> bool:
    """Say whether a tag's text gives this value, at least to the precision of `dtype`."""
    try:
        number = float(text.rstrip(b"\0"))
    except ValueError:
        return False
    with np.errstate(over="ignore"):
        return bool(number == value or (dtype.kind == "f" and dtype.type(number) == value))
