"""Measures, benchmarks in hindsight, bounds and worst cases."""
