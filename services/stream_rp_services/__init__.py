"""The command line and the long-running services of stream-rp."""
