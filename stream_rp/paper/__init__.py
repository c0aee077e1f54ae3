"""The results of Kulkarni et al. (arXiv:1801.04506), made again with the search's own code."""
