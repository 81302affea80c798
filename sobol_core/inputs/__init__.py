"""Input distributions, groups, and the map between the unit cube and physical values."""
