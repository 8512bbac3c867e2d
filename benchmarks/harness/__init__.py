"""What all benchmarks share: running jobs, keeping results and writing the manual."""
