"""A likelihood for a simulator that has none: read from its noise, or emulated."""
