"""A reader's own table of numbers, for the factor analysis in your_own_model.ipynb."""
