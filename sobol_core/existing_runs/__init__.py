"""Tables of runs made elsewhere: reading them, and checking them against the distributions."""
