"""What users hold: labelled members, grouped by the question that they answer."""
