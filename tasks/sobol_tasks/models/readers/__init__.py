"""Reading a command's outputs. A reader is a module here, which `OutputReader.source` picks."""
