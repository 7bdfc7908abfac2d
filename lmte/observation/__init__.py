"""An observation model says what one kind of data means: its likelihood, its expected counts and its
simulation.
"""
