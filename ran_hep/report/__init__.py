"""What is said about a result: metrics, histograms, plots, tables, the page and the exports."""
