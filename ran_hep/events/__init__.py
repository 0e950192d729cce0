"""From a card's files to selected, weighted events."""
