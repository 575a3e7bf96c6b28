"""Noise estimates that were made elsewhere, or exported: their files, and a spectrum from each."""
