"""The engine that runs replicates: their seeds, the workers, the store and a cluster."""
