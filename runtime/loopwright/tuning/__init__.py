"""The relay experiment, model fitting, loop analysis and tuning rules. No I/O, no clock."""
