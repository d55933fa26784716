"""Nodes: streams in, results out."""
