"""The sweep stage."""
