"""What a run leaves on disk: how it is written whole, and how it is read back."""
