"""The longer studies of Section 6.2. Each runs its experiments, then lays out their results."""
