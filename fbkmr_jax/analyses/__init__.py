"""What takes several fits."""
