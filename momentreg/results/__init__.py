"""What users see: labelled results, summaries, tables and plots."""
