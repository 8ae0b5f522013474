"""Studies on the paper's benchmarks."""
