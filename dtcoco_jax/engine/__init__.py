"""From a spec to results: bind, plan, execute, store."""
