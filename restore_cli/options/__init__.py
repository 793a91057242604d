"""What a user can ask for. Each option is declared once, as a field of `request.Request`.

Nothing here imports NumPy or Typer, so that `restore --help` is quick and the Python calls need no command line.
"""
