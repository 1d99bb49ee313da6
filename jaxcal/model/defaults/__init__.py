"""What a problem chooses for the arguments that are left out, and how those choices are kept."""
