"""What every layer uses: errors, arrays, memory, progress, compilation, files and pickles."""
