"""`optimize` as a plan of stages. Each takes candidate designs, and returns better ones."""
