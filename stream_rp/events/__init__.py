"""From triggers to candidates: ranking, coincidence and clustering."""
