"""What follows from a model and gains: margins, responses in time, and simpler models."""
