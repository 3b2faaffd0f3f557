"""What survives if some moments are slightly wrong."""
