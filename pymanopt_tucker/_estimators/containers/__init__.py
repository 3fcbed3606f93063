"""Opening arrays, tables and labelled data, and wrapping numbers in them again.

Data is either an array, with a place for every entry, or a long table, with a row for each
measurement. Both give their known entries and their axes, which hold the names and the labels.
"""
