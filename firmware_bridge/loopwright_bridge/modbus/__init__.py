"""Modbus as a client: a link to one device, over a TCP or an RTU transport."""
