"""Tests and bootstraps."""
