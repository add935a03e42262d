"""What the system tests and the benchmarks share. It holds no tests."""
