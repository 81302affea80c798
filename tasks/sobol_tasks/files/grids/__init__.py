"""Finding the table in a text file or a workbook: its cells, its header and its rows of data."""
