"""PEST's instruction and control files, as the PEST++ users' manual specifies them."""
