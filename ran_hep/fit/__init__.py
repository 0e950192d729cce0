"""What every method gives back: the factors, the model that makes them, and its sensitivity."""
