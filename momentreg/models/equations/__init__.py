"""The equations of a formula model, built one by one and joined into a system."""
