"""Many fits are shared among processes here, with checkpoints."""
