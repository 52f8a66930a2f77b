"""The kernels of a live experiment: a particle filter, and a search that takes milliseconds."""
