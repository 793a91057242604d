"""Run the pipeline on files: name the outputs, run batches and sweeps, and write the logs and reports.

A job is one input file with the paths of its outputs (`naming.py`). `batch.py` runs the jobs of a command, and
`image_job.py` carries out each of them.
"""
