"""Present results: text, HTML, JSON and CSV."""
