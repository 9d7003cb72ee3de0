"""From a client's text to analysed statements: in the worker if it is short, and else in a parser process."""
