"""The paper's studies and the benchmarks. Run each from the checkout: python -m analysis.NAME."""
