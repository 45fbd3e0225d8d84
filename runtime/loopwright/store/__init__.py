"""The history database: samples, events, tunes, earlier gains, and what a loop resumes after a restart."""
