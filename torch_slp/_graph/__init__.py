"""Graphs: checking, canonical edges, half-edges and builders."""
