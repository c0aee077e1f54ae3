"""What a candidate's source is, where it lies, and how far away."""
