"""Stored spaces and plots."""
