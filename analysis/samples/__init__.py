"""The benchmarks' jets, from the generators to the files that a study's --samples takes."""
