"""The heuristics that prepare the final runs. They set the cost and the error, never the mean.

Each file opens with its settings. `make bench ARGS=ablation` measures what each stage buys.
"""
