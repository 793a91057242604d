"""The public Python functions, which take arrays and return arrays. docs/python-api.md describes them."""
