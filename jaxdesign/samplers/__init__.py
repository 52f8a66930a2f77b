"""Pure kernels: over designs (the paper's), and over theta by ABC or SMC."""
