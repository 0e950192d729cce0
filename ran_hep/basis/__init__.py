"""Basis functions of the features of one level, and where they are placed."""
