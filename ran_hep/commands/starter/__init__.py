"""What `init` makes of each layout of files."""
