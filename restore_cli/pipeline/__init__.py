"""Takes an image through the stages. The command line and the Python calls both come here.

Start with `order.py`, which shows the stages in order, and `records.py`, which has what passes between them.
"""
