"""Where an ingest gets its raw strain."""
