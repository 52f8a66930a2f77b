"""What the user states about the world: priors, simulators, populations and observations."""
