"""A model as the user specifies it, the types of its parameters, and what is refused."""
