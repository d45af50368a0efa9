"""One replicate of each experiment, as a function of a random generator and its settings."""
