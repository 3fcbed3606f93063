"""Opening arrays, tables and labelled data, and wrapping numbers in them again."""
