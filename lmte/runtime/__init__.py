"""Any layer may use these modules for threads, progress and the safe writing of files."""
