"""Jets, their substructure, and the named quantities of a card, a chunk at a time."""
