"""What notebooks show and save: tables, figures and the comparison with the paper."""
