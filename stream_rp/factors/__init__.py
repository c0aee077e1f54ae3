"""From a bank and a noise spectrum to the surrogates that the engine filters with."""
