"""Files to files: output names, batches, clusters, the log and the report."""
