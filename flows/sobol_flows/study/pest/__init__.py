"""A study made from a PEST control file."""
