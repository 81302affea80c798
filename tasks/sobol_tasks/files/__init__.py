"""Users' own files: text in any encoding, tables, templates, and other tools' formats."""
