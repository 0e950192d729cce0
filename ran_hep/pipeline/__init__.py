"""The stages in order. This is the only package that knows them all."""
