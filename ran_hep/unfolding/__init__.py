"""The RAN on plain arrays: no files and no plots."""
