"""What is unfolded and what comes back, and the checks on both. NumPy alone."""
