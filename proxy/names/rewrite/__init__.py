"""Finding the names in a statement. The tree says what each name is, and the text is only ever spliced."""
