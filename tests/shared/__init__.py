"""Problems, references and helpers that several tests, or tests and benchmarks, share."""
