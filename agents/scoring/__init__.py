"""What a policy really earns, and how far that is from the optimum."""
