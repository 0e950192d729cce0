"""A result in the formats that other people read."""
