"""How utilities are computed: one approximation of the posterior a module."""
