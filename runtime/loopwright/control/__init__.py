"""The controller and its signal shaping. No I/O, no clock, standard library only."""
