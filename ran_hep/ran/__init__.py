"""The method: the networks, their game, and the polish that ends it. No files and no card."""
