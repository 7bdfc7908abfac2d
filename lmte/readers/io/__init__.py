"""Load a text file, a workbook or a DataFrame, and find the table in it."""
