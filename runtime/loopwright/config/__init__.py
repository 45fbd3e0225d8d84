"""The configuration file: its schema, its messages, and writing gains back."""
