"""Draws of the samples in gaps, given those around them."""
