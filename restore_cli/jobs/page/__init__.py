"""Write the self-contained web pages: the report of a run or a batch, and the sheet that compares a sweep's trials.

docs/report.md describes them for users. `report_page.py` and `sheet_page.py` gather the contents of a page, and
`document.py` joins those with the scripts in `assets/`. The Python and the scripts share these terms:

    version     the input, or one result, as the viewer compares them
    code        a pixel's value, reduced to 8 bits; the page turns codes into greys (`tone.py`)
    preview     an array of codes, encoded as a PNG or a JPEG
    album       the previews of one image, which the page's data refer to by number (`album.py`)
    part        the data and the album of one image, as a fragment of HTML

`sections.py` defines views, sections and layers.
"""
