"""Estimators: functions of the moments and a mass on the observations."""
