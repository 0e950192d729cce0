"""Samples too large for memory: one way of cutting them into chunks, and arrays that lie on disk."""
