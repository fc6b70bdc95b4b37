"""From a request to the engine's plan, and from the engine's results to a reply."""
