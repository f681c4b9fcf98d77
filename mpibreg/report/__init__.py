"""What people see: progress, summaries, plots and exported solutions."""
