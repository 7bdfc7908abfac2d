"""The hidden Markov model of one animal's life: its states, transitions and emissions."""
