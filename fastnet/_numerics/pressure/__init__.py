"""The pressure solve."""
