"""Solves dynamic models: what the engine needs to know of time, and the checks around a solve."""
