"""From raw strain to whitened strain: resampling, spectra, whitening and gating."""
