"""Reads a reader's `start` as rows of parameters, and inverts the prior transform on them."""
