"""What depends on the computer: compiled loops, BLAS, threads, memory and the terminal."""
