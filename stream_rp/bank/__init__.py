"""Template parameters, waveforms, grouping and placement."""
