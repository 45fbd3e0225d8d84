"""Scans, loops and safety. The control process imports this, so it keeps to the standard library and the bridge."""
