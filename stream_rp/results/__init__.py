"""What a search leaves in its output folder, be it a replay or the daemon."""
