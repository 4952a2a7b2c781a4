"""The LAMM step and its optimizer, for any smooth loss. Knows nothing of Cox models or Lightning."""
