"""From a statement's text to a verdict, and the caches that make the second time cheap."""
