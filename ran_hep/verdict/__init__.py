"""Whether to trust a result, judged without truth."""
