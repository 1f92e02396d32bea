"""Decisions: load a history, pick a model version, call it, keep the result.

Each module declares the types of its answers, and the routes serialise those as they are.
"""
