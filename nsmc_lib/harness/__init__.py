"""What a notebook stands on: `Study`, its parameters, tables and replicates, and the rebuild."""
