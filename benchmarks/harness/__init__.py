"""What the benchmark scripts share: measuring, the data, storing results, and rendering them into the docs."""
