"""Models are ranked by an information criterion, and averaged."""
