"""The methods that the RAN is compared with. Each takes a `Problem` and returns a `Fit`."""
