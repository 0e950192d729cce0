"""What is said about a result: metrics and histograms, then plots, pages and exports."""
