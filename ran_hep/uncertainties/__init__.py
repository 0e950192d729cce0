"""Replicas, variations, nuisance parameters and the closure test."""
