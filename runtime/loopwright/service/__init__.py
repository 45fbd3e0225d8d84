"""The service process: it supervises the control process, and does everything that may have to wait."""
