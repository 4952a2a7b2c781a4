"""The drawing behind `plots`."""
