"""Input files: containers give columns by name, and layouts say what the columns mean."""
