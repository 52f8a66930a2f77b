"""A learned law of each reading, given theta, its own run, and perhaps the run before."""
