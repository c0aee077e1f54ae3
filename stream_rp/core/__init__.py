"""What every package uses: time, arrays, threads and compiled kernels."""
