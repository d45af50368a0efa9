"""A reader's `start`: read as `rows` of parameters, and taken back through the prior transform."""
