"""The tuning rules, a file for each paper. `catalogue` lists them by name."""
