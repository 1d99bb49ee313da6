"""One module for each method. Each sees a log-density or moments, never a particular emulator."""
