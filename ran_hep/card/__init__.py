"""The data card: its model, its checks and its expressions."""
