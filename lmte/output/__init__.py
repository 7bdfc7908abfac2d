"""Present results as text, HTML, figures and files."""
