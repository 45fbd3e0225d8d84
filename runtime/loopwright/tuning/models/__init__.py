"""Plant models, continuous and sampled."""
