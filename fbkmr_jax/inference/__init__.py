"""The driver of one posterior: plan, warm up, run, check."""
