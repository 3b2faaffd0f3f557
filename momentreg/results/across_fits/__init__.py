"""What is made from several fits."""
