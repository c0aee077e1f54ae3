"""What people look at. The live dashboard and a replay's report are the same page."""
