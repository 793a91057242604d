"""The stages of a restoration, one to a folder. `restore_cli.pipeline` puts them in order."""
