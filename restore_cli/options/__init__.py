"""The options that affect a restored image. Each is declared once, as a field of `request.Request`.

Nothing here imports NumPy or Typer, so that `restore --help` is quick and the Python calls need no command line.
"""
