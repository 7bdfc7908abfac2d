"""Work out the primary periods and secondary occasions of a study from dates, numbers or headings."""
