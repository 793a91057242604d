"""The self-contained web pages: the report of a run or a batch, and the sheet of a sweep. See docs/report.md."""
