"""The ingest stage on the bus, and its sources of strain."""
