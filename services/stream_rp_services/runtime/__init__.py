"""What every long-running process shares: lifetime, HTTP, metrics, state and supervision."""
