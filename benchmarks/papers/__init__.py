"""The papers' experiments, run with our code. Published figures are in brackets; docs/papers.md has the results."""
