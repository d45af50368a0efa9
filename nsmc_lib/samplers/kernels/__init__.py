"""The proposals of the MCMC moves, and how each is fitted to particles."""
