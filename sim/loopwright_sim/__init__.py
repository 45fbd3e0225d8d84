"""Simulated plants, and the devices that serve them."""
